"""Runners, the processes that run the user's code, and the supervisors that time and kill them.

User code can hang or crash, so it runs in a process that can be killed and replaced. A *task* is
some replications for a runner to compute. A *step* is one function call within a replication: the
simulation, or one method. In reading order:

tasks
    The messages: a task for a runner, and the task's result.
replicator
    Calls the steps of one replication, with their arguments and random numbers.
computing
    The loop over a task's replications, which records values, exceptions and warnings.
preparing
    Runs the study's `prepare` function for one cell.
main
    The program of a runner process.
output
    Keeps what the user's code has printed before a crash.
progress_log
    Shared memory in which a runner records its current step and its finished results.
supervisor
    Sends tasks to a runner, enforces timeouts, and replaces a runner that has died.
launching
    Starts and kills a runner process, on POSIX and on Windows.

docs/glossary.md defines replication, method and result.
"""
