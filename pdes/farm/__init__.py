"""Many runs of one model, on Dask: replications, sweeps and batch means.

A study is a grid of runs, each named by (setting, replication) and depending on nothing else.
A `StudySpec` says what is asked, a `Job` makes one run, a pool runs jobs anywhere and in any order,
and a `StoppingRule` takes their outcomes back in index order and says when there are enough. So the
answer does not depend on the workers, and replaying stored outcomes resumes or reopens a study.
"""
