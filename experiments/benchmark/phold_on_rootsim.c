/* PHOLD as a ROOT-Sim 3 model, with the work of pdes's. ROOT-Sim's own has its sizes compiled in.
 *
 * Arguments: lps events lookahead mean remote until threads. With 0 threads the run is serial.
 */
#include <ROOT-Sim.h>
#include <math.h>
#include <stdatomic.h>
#include <time.h>

enum { HOP = 1, GVT_MICROSECONDS = 1000 };

typedef struct {
    uint64_t random, hops;
} State;

static uint64_t lps, events;
static double lookahead, mean, remote, until;
static _Atomic double began, ended;
static _Atomic uint64_t hops;

static void mark_once(_Atomic double *moment) {
    if (*moment == 0) {
        struct timespec now;
        clock_gettime(CLOCK_MONOTONIC, &now);
        *moment = now.tv_sec + now.tv_nsec * 1e-9;
    }
}

/* SplitMix64: Steele, Lea and Flood, 2014. */
static double uniform(State *state) {
    uint64_t z = state->random += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

static void send(State *state, lp_id_t to, simtime_t now) {
    double delay = lookahead - (mean - lookahead) * log(1 - uniform(state));
    ScheduleNewEvent(to, now + delay, HOP, NULL, 0);
}

static void handle(lp_id_t id, simtime_t now, unsigned type, const void *payload, unsigned size,
                   void *own) {
    State *state = own;
    if (type == LP_INIT) {
        SetState(state = rs_malloc(sizeof *state));
        *state = (State){.random = id << 40};
        for (uint64_t i = 0; i < events; i++) send(state, id, 0);
    } else if (type == LP_FINI) {
        mark_once(&ended);
        hops += state->hops;
    } else if (now < until) { /* The engine sees the end only at its next GVT. */
        mark_once(&began);
        state->hops++;
        send(state, uniform(state) < remote ? (lp_id_t)(uniform(state) * lps) : id, now);
    }
}

static bool is_done(lp_id_t id, const void *state) { return false; }

int main(int count, char **words) {
    if (count != 8) return 2;
    lps = atoll(words[1]), events = atoll(words[2]);
    lookahead = atof(words[3]), mean = atof(words[4]), remote = atof(words[5]);
    until = atof(words[6]);
    unsigned threads = atoi(words[7]);
    struct simulation_configuration configuration = {
        .lps = lps,
        .n_threads = threads,
        .serial = threads == 0,
        .core_binding = true,
        .termination_time = until,
        .gvt_period = GVT_MICROSECONDS,
        .log_level = LOG_SILENT,
        .dispatcher = handle,
        .committed = is_done,
    };
    if (RootsimInit(&configuration) || RootsimRun()) return 1;
    printf("{\"events\": %llu, \"seconds\": %.9g}\n", (unsigned long long)hops, ended - began);
    return 0;
}
