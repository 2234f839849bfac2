"""Records of different classes are different to JAX, or `jit` could mistake one for another."""

import pickle
from itertools import combinations

import jax

import jaxcontract as jc
from jaxcontract.model.policies.fixed_margin import FixedMargin
from jaxcontract.model.policies.screening import ExponentialScreening, Screening

ALIKE = [
    jc.ChiSquare(df=1.0, scale=2.0),
    jc.CensoredNormal(mean=1.0, std=2.0),
    jc.Uniform(low=1.0, high=2.0),
    *(
        kind(db_bears_risk=True, is_cutoff_contract=True)
        for kind in (Screening, ExponentialScreening)
    ),
    FixedMargin(**dict.fromkeys(FixedMargin.__dataclass_fields__, True)),
]


def test_classes_with_as_many_fields_have_unequal_structures():
    for one, other in combinations(map(jax.tree.structure, ALIKE), 2):
        assert one != other
    markets = [jax.tree.structure(jc.Market(bursty=each)) for each in ALIKE[:2]]
    assert markets[0] != markets[1]


def test_a_record_survives_flattening_and_pickling_with_its_paths():
    leaves, structure = jax.tree.flatten_with_path(jc.Market(bursty=ALIKE[1]))
    assert jax.tree_util.keystr(leaves[-1][0]) == ".bursty.std"
    again = pickle.loads(pickle.dumps(structure)).unflatten([leaf for _, leaf in leaves])
    assert type(again.bursty) is jc.CensoredNormal and jax.tree.structure(again) == structure
