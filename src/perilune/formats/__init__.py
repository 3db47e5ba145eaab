"""Readers and writers of files: states, trajectories, baselines, tracking data and tables.

`files` recognises a file's format and calls its reader, which returns the types of `source`. `tabulated`
turns rows of states into a trajectory. `spreadsheet` and `listing` read the tables that people edit.
`writing` chooses the writer for a file's name.
"""
