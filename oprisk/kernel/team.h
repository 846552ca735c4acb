/* A parallel loop on the system's own threads, which live only as long as the loop.
 *
 * OpenMP would need a runtime in each wheel, and a second copy of one can crash the process beside
 * the copy that conda's NumPy loads. Those runtimes also end the process when a thread is refused. */
#ifndef OPRISK_TEAM_H
#define OPRISK_TEAM_H

#include <stdint.h>

typedef void (*Work)(void *context, int64_t task, int thread);

/* Call `work` once for each task, on whichever thread is free. The caller is thread 0. Return `threads`.
 * If the system refuses a thread, do no task, and return the smaller number that it had room for. */
int oprisk_run_team(int threads, int64_t tasks, Work work, void *context);

#endif
