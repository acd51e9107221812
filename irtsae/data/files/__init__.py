"""From any file or frame to a checked `Table`, and from results to files.

`tables.read_table` is the one way in. It describes what is wanted in a `reading.Reading`, which
the reader of the format fills (`formats`, `delimited`, `workbooks`, `r_data`), and `cells` then
decides which columns of text are numbers. `names` finds columns, `labels` compares the labels of
areas and students, and `codebook` holds a file's value labels. `output` is the one way out.
"""
