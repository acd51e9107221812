"""Pictures of tables of estimates. Nothing here knows of a fit, and matplotlib loads on first use.

`style.py` has the colours, axes and legends that all of irtsae's plots share. `estimates.py` draws
any table of estimates, and chooses the picture from the table's keys.
"""
