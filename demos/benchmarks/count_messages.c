/* Counts what one rank asks of MPI, through the standard's profiling interface.
 *
 * many_ranks.py compiles this and loads it ahead of the MPI library. So it sees the calls of
 * DOLFINx, PETSc and mpi4py alike, but not the messages by which MPI carries out a collective.
 */
#include <mpi.h>

/* Messages to single ranks, and their bytes. Then calls that involve all ranks, the bytes that
 * they move into or out of this one, and the most in one call. */
struct { long long messages, sent, collectives, shared, largest; } tally;

static long long bytes(long long count, MPI_Datatype type) {
    int size = 0;
    if (count) PMPI_Type_size(type, &size);
    return count * size;
}

static int ranks(MPI_Comm comm) { int size; PMPI_Comm_size(comm, &size); return size; }
static int rank(MPI_Comm comm) { int own; PMPI_Comm_rank(comm, &own); return own; }

static int neighbours(MPI_Comm comm) {
    int sources, targets, weighted;
    PMPI_Dist_graph_neighbors_count(comm, &sources, &targets, &weighted);
    return targets;
}

static void message(long long size) { tally.messages++; tally.sent += size; }

static void collective(MPI_Comm comm, long long size) {
    if (ranks(comm) == 1) return;
    tally.collectives++;
    tally.shared += size;
    if (size > tally.largest) tally.largest = size;
}

/* A persistent send is counted each time that it starts. */
#define MOST_PERSISTENT 65536
static struct { MPI_Request request; long long size; } persistent[MOST_PERSISTENT];
static int known;

static int find(MPI_Request request) {
    int place = 0;
    while (place < known && persistent[place].request != request) place++;
    return place;
}

static void started(MPI_Request request) {
    if (find(request) < known) message(persistent[find(request)].size);
}

static void forget(MPI_Request request) {
    int place = find(request);
    if (place < known) persistent[place] = persistent[--known];
}

#define WRAP(name, parameters, arguments, count) \
    int MPI_##name parameters { count; return PMPI_##name arguments; }

/* A call, and its twin that returns at once with a request. */
#define LIST(...) __VA_ARGS__
#define BOTH(name, twin, parameters, arguments, count) \
    WRAP(name, parameters, arguments, count) \
    WRAP(twin, (LIST parameters, MPI_Request *q), (LIST arguments, q), count)

#define EACH(number, statement) for (int i = 0, stop = number; i < stop; i++) statement
#define SUM(counts) ({ long long sum = 0; EACH(ranks(c), sum += counts[i]); sum; })

#define Send(N) (const void *s, N n, MPI_Datatype t, int to, int tag, MPI_Comm c)
#define Reduction(N) (const void *s, void *r, N n, MPI_Datatype t, MPI_Op op, MPI_Comm c)
#define Out(N) const void *s, N n, MPI_Datatype t
#define In(N) void *r, N m, MPI_Datatype u
#define Outs(N, D) const void *s, const N *n, const D *d, MPI_Datatype t
#define Ins(N, D) void *r, const N *m, const D *e, MPI_Datatype u

/* Since MPI 4, each call has a second form for large counts, whose name ends in _c. */
#define CALLS(_c, N, D) \
    BOTH(Send##_c, Isend##_c, Send(N), (s, n, t, to, tag, c), message(bytes(n, t))) \
    BOTH(Ssend##_c, Issend##_c, Send(N), (s, n, t, to, tag, c), message(bytes(n, t))) \
    WRAP(Sendrecv##_c, \
         (Out(N), int to, int tag, In(N), int from, int other, MPI_Comm c, MPI_Status *status), \
         (s, n, t, to, tag, r, m, u, from, other, c, status), message(bytes(n, t))) \
    int MPI_Send_init##_c(Out(N), int to, int tag, MPI_Comm c, MPI_Request *q) { \
        int error = PMPI_Send_init##_c(s, n, t, to, tag, c, q); \
        if (known == MOST_PERSISTENT) PMPI_Abort(c, 1); \
        persistent[known].request = *q; \
        persistent[known++].size = bytes(n, t); \
        return error; \
    } \
    BOTH(Neighbor_alltoall##_c, Ineighbor_alltoall##_c, (Out(N), In(N), MPI_Comm c), \
         (s, n, t, r, m, u, c), EACH(neighbours(c), message(bytes(n, t)))) \
    BOTH(Neighbor_allgather##_c, Ineighbor_allgather##_c, (Out(N), In(N), MPI_Comm c), \
         (s, n, t, r, m, u, c), EACH(neighbours(c), message(bytes(n, t)))) \
    BOTH(Neighbor_alltoallv##_c, Ineighbor_alltoallv##_c, (Outs(N, D), Ins(N, D), MPI_Comm c), \
         (s, n, d, t, r, m, e, u, c), EACH(neighbours(c), message(bytes(n[i], t)))) \
    BOTH(Alltoallv##_c, Ialltoallv##_c, (Outs(N, D), Ins(N, D), MPI_Comm c), \
         (s, n, d, t, r, m, e, u, c), \
         collective(c, 0); EACH(ranks(c), if (n[i] && i != rank(c)) message(bytes(n[i], t)))) \
    BOTH(Alltoall##_c, Ialltoall##_c, (Out(N), In(N), MPI_Comm c), (s, n, t, r, m, u, c), \
         collective(c, ranks(c) * bytes(m, u))) \
    BOTH(Allgather##_c, Iallgather##_c, (Out(N), In(N), MPI_Comm c), (s, n, t, r, m, u, c), \
         collective(c, ranks(c) * bytes(m, u))) \
    BOTH(Allgatherv##_c, Iallgatherv##_c, (Out(N), Ins(N, D), MPI_Comm c), \
         (s, n, t, r, m, e, u, c), collective(c, bytes(SUM(m), u))) \
    BOTH(Gather##_c, Igather##_c, (Out(N), In(N), int root, MPI_Comm c), \
         (s, n, t, r, m, u, root, c), \
         collective(c, rank(c) == root ? ranks(c) * bytes(m, u) : bytes(n, t))) \
    BOTH(Gatherv##_c, Igatherv##_c, (Out(N), Ins(N, D), int root, MPI_Comm c), \
         (s, n, t, r, m, e, u, root, c), \
         collective(c, rank(c) == root ? bytes(SUM(m), u) : bytes(n, t))) \
    BOTH(Scatter##_c, Iscatter##_c, (Out(N), In(N), int root, MPI_Comm c), \
         (s, n, t, r, m, u, root, c), \
         collective(c, rank(c) == root ? ranks(c) * bytes(n, t) : bytes(m, u))) \
    BOTH(Scatterv##_c, Iscatterv##_c, (Outs(N, D), In(N), int root, MPI_Comm c), \
         (s, n, d, t, r, m, u, root, c), \
         collective(c, rank(c) == root ? bytes(SUM(n), t) : bytes(m, u))) \
    BOTH(Bcast##_c, Ibcast##_c, (In(N), int root, MPI_Comm c), (r, m, u, root, c), \
         collective(c, bytes(m, u))) \
    BOTH(Reduce##_c, Ireduce##_c, \
         (const void *s, In(N), MPI_Op op, int root, MPI_Comm c), (s, r, m, u, op, root, c), \
         collective(c, bytes(m, u))) \
    BOTH(Reduce_scatter##_c, Ireduce_scatter##_c, Reduction(const N *), (s, r, n, t, op, c), \
         collective(c, bytes(SUM(n), t))) \
    BOTH(Reduce_scatter_block##_c, Ireduce_scatter_block##_c, Reduction(N), (s, r, n, t, op, c), \
         collective(c, ranks(c) * bytes(n, t))) \
    BOTH(Allreduce##_c, Iallreduce##_c, Reduction(N), (s, r, n, t, op, c), \
         collective(c, bytes(n, t))) \
    BOTH(Scan##_c, Iscan##_c, Reduction(N), (s, r, n, t, op, c), collective(c, bytes(n, t))) \
    BOTH(Exscan##_c, Iexscan##_c, Reduction(N), (s, r, n, t, op, c), collective(c, bytes(n, t)))

CALLS(, int, int)
#if MPI_VERSION >= 4
CALLS(_c, MPI_Count, MPI_Aint)
#endif

BOTH(Barrier, Ibarrier, (MPI_Comm c), (c), collective(c, 0))
WRAP(Comm_dup, (MPI_Comm c, MPI_Comm *made), (c, made), collective(c, 0))
WRAP(Comm_split, (MPI_Comm c, int colour, int key, MPI_Comm *made), (c, colour, key, made),
     collective(c, 0))
WRAP(Dist_graph_create_adjacent,
     (MPI_Comm c, int m, const int from[], const int v[], int n, const int to[], const int w[],
      MPI_Info info, int reorder, MPI_Comm *made),
     (c, m, from, v, n, to, w, info, reorder, made), collective(c, 0))
WRAP(Start, (MPI_Request *q), (q), started(*q))
WRAP(Startall, (int n, MPI_Request q[]), (n, q), EACH(n, started(q[i])))
WRAP(Request_free, (MPI_Request *q), (q), forget(*q))
