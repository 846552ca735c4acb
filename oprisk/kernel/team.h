/* Starting OpenMP's threads. Its runtimes end the whole process when the system refuses them one,
 * so as many plain threads are tried first. */
#ifndef OPRISK_TEAM_H
#define OPRISK_TEAM_H

#include <stddef.h>

#if defined(_OPENMP) && !defined(_WIN32)
#include <omp.h>
#include <pthread.h>
#include <stdlib.h>
#include <unistd.h>
#ifdef __linux__
#include <sys/syscall.h>
#endif

typedef struct {
    pthread_t thread;
    pthread_mutex_t *gate;
    long id;
} Trial;

static void *wait_at_gate(void *given) {
    Trial *trial = given;
#ifdef __linux__
    trial->id = syscall(SYS_gettid);
#endif
    pthread_mutex_lock(trial->gate);
    pthread_mutex_unlock(trial->gate);
    return NULL;
}

static void end_trial(const Trial *trial) {
    pthread_join(trial->thread, NULL);
#ifdef __linux__
    /* A joined thread counts against a limit for a moment more. Signal 0 only asks whether it is there. */
    for (int n = 0; n < 1000 && syscall(SYS_tgkill, (long)getpid(), trial->id, 0L) == 0; n++)
        if (n > 100) usleep(100);
#endif
}

/* How many more threads could live at once, up to `wanted`. A `stack` of 0 bytes is the system's default. */
static int room_for_threads(int wanted, size_t stack) {
    pthread_mutex_t gate = PTHREAD_MUTEX_INITIALIZER;
    pthread_attr_t options;
    Trial *trials = calloc(wanted, sizeof(Trial));
    int started = 0;
    if (trials && pthread_attr_init(&options) == 0) {
        if (stack) pthread_attr_setstacksize(&options, stack);
        pthread_mutex_lock(&gate);
        for (; started < wanted; started++) {
            trials[started].gate = &gate;
            if (pthread_create(&trials[started].thread, &options, wait_at_gate, &trials[started])) break;
        }
        pthread_mutex_unlock(&gate);
        for (int n = 0; n < started; n++) end_trial(&trials[n]);
        pthread_attr_destroy(&options);
    }
    free(trials);
    return started;
}

/* The process in which a team is about to start, or 0. Unlike a mutex, it holds up no forked child. */
static pid_t starting;

static int others_in_team(int threads) {
    return (threads < omp_get_thread_limit() ? threads : omp_get_thread_limit()) - 1;
}

/* Return `threads`, and keep other calls from taking their room until `team_started`.
 * Or return the smaller number that there is room for. */
static int claim_threads(int threads, size_t stack) {
    int others = others_in_team(threads);
    if (!others) return threads;
    for (pid_t own = getpid(); __atomic_exchange_n(&starting, own, __ATOMIC_ACQUIRE) == own;) usleep(50);
    int room = room_for_threads(others, stack);
    if (room == others) return threads;
    __atomic_store_n(&starting, 0, __ATOMIC_RELEASE);
    return room + 1;
}

static void team_started(int threads) {
    if (omp_get_thread_num() == 0 && others_in_team(threads)) __atomic_store_n(&starting, 0, __ATOMIC_RELEASE);
}
#else
static int claim_threads(int threads, size_t stack) { return threads; }
static void team_started(int threads) {}
#endif

#endif
