"""Price lists: a few items, each a reservation K with a fee P, from which a device chooses.

A contract's menu has an item for every type, and a price list, or *finite menu*, has only a few.
Begin with `offer`, which tells how a device chooses and how the fees are set. The other files are:

    record      A list as the user gave it, checked.
    results     The records that `finite_menu` and `evaluate` return.
    evaluate    The profits of any list, for the built-in demand families. It asks `intervals`
                which types take each item, and `usage` how much spectrum they use.
    policy      The best list for the built-in families. It takes candidates from `search`, which
                follows the derivatives of `slopes`, and then sets their fees.
    observed    The best list for demand that is given as data, such as a log.
    steps       The dynamic programme on which `search` and `observed` both build.
    own/        Every policy, lists included, for demand of one's own.

A *cut* is a type at which one item gives way to the next. An item's *share* is the probability that
a device takes it. *Room* is the number of items for which code is compiled, which may be more than
a list has.
"""
