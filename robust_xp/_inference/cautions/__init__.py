"""A fit's cautions and notes. `table.py` lists the kinds; each has its flags beside its words."""
