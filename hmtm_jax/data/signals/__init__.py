"""Networks from a signal for each node.

columns.py -> samples.py -> cleaning.py -> windows.py -> measures.py -> assembly.py
"""
