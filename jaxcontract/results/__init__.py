"""What users hold: the `Results` of a sweep, their exports, and price lists as tables.

`rows` reads a sweep's rows, from memory or from a folder. `summary` and `export` build on it, and
`results` joins the three in the public class. `list_tables` turns price lists into tables, and
`list_files` reads such a table back.
"""
