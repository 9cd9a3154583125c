"""Testing units against a limits file, as at the end of a production line.

`schema` is the file's keys, and `golden` makes such a file from good units. `units` reads what was measured of a unit,
and `distortion` its harmonics and its rub and buzz. `judging` gives the verdict, and `store` writes the verdicts into a
result folder.
"""
