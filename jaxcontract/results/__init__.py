"""The `Results` object: tables, menus, summaries and exports."""
