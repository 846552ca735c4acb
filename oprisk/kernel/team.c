/* team.h for Windows and for POSIX. This is a file of its own, so that windows.h meets no name of the kernel's. */
#include "team.h"

#include <stdlib.h>

#ifdef _WIN32
#define WIN32_LEAN_AND_MEAN
#include <process.h>
#include <windows.h>
typedef uintptr_t Thread;
typedef SRWLOCK Gate;
#define OPEN_GATE SRWLOCK_INIT
#define close_gate AcquireSRWLockExclusive
#define open_gate ReleaseSRWLockExclusive
#define discard_gate(gate) ((void)0)
#define THREAD_RESULT unsigned __stdcall
#define start_thread(thread, body, argument) ((*(thread) = _beginthreadex(NULL, 0, body, argument, 0, NULL)) != 0)
#define join_thread(thread) (WaitForSingleObject((HANDLE)(thread), INFINITE), CloseHandle((HANDLE)(thread)))
#define take_next(counter) InterlockedExchangeAdd64(counter, 1)
#else
#include <pthread.h>
typedef pthread_t Thread;
typedef pthread_mutex_t Gate;
#define OPEN_GATE PTHREAD_MUTEX_INITIALIZER
#define close_gate pthread_mutex_lock
#define open_gate pthread_mutex_unlock
#define discard_gate pthread_mutex_destroy
#define THREAD_RESULT void *
#define start_thread(thread, body, argument) (pthread_create(thread, NULL, body, argument) == 0)
#define join_thread(thread) pthread_join(thread, NULL)
#define take_next(counter) __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED)
#endif

typedef struct {
    Gate gate; /* closed until it is known whether every thread could start */
    int64_t next, tasks;
    Work work;
    void *context;
} Team;

typedef struct {
    Team *team;
    int number;
    Thread thread;
} Member;

static void take_tasks(Team *team, int number) {
    for (int64_t task; (task = take_next(&team->next)) < team->tasks;) team->work(team->context, task, number);
}

static THREAD_RESULT run_member(void *given) {
    Member *member = given;
    close_gate(&member->team->gate);
    open_gate(&member->team->gate);
    take_tasks(member->team, member->number);
    return 0;
}

int oprisk_run_team(int threads, int64_t tasks, Work work, void *context) {
    Team team = {OPEN_GATE, 0, tasks, work, context};
    Member *members = calloc(threads, sizeof(Member));
    int started = 1;
    close_gate(&team.gate);
    for (; members && started < threads; started++) {
        members[started].team = &team, members[started].number = started;
        if (!start_thread(&members[started].thread, run_member, &members[started])) break;
    }
    if (started < threads) team.tasks = 0;
    open_gate(&team.gate);
    take_tasks(&team, 0);
    for (int n = 1; n < started; n++) join_thread(members[n].thread);
    discard_gate(&team.gate);
    free(members);
    return started;
}
