"""Run the trials of scenarios, on this machine or on a cluster, and store their result.

`runner` drives a run. `trial` measures one case with one seed, and `workers` and `cluster` spread the trials over
processes or machines. `checkpoint` keeps each finished trial on disk. From there `aggregation` derives the statistics
and the verdicts, and `run_files` writes the result folder's files.
"""
