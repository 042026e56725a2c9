"""Does the work of `launch/reproduce.sh`, which trains four papers and tabulates the results.

`plan.py` turns the arguments into `sleepjax train` commands, `running.py` runs them, and `table.py`
reads their results.
"""
