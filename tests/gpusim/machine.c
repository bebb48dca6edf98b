/* Runs one launch. Threads, warps and blocks take turns in a seeded random order. */
#include <stdio.h>
#include <stdlib.h>
#include "machine.h"

static _Alignas(16) u8 harmless[64];

static int fail(Launch *l, Block *b, Thread *t, const char *what, int line) {
    if (!*l->error)
        snprintf(l->error, sizeof l->error, "%s at PTX line %d, block %u, thread %d", what, line,
                 b->id[0], t->tid);
    return FAULT;
}

/* Memory moves in sectors of 32 bytes. The lanes of a warp that touch one in the same instruction
   share it, so a table of the recent ones tells how well accesses are coalesced. */
static void count_sector(Launch *l, Block *b, Thread *t, u64 at, int line) {
    static u64 recent[1 << 15];
    u64 parts[] = {b->id[0], b->id[1], t->tid >> 5, t->executed, line, at >> 5}, key = 0;
    for (int i = 0; i < 6; i++) key = (key ^ key >> 29 ^ parts[i]) * 0x9e3779b97f4a7c15ULL + 1;
    l->sectors += recent[key >> 49] != key;
    recent[key >> 49] = key;
}

static u8 *global(Launch *l, Block *b, Thread *t, u64 at, int size, int line) {
    if (at & (size - 1)) return fail(l, b, t, "misaligned access", line), harmless;
    for (u64 *region = l->regions; region < l->regions + 2 * l->region_count; region += 2)
        if (at >= region[0] && at + size <= region[1])
            return count_sector(l, b, t, at, line), (u8 *)at;
    return fail(l, b, t, "access outside the kernel's tensors", line), harmless;
}

static u8 *shared(Launch *l, Block *b, Thread *t, u32 at, int size, int line) {
    if (at % size || (u64)at + size > l->shared_bytes)
        return fail(l, b, t, "bad shared address", line), harmless;
    return b->shared + at;
}

static u64 draw(Launch *l, u64 n) {
    l->seed = l->seed * 6364136223846793005ULL + 1442695040888963407ULL;
    return (l->seed >> 33) % n;
}

/* Lets the threads go on if all that are alive wait at the same instruction. */
static int release(Thread *t, int n, int why) {
    int pc = -1;
    for (int i = 0; i < n; i++) {
        if (t[i].state == DONE) continue;
        if (t[i].state != why || (pc >= 0 && t[i].pc != pc)) return 0;
        pc = t[i].pc;
    }
    for (int i = 0; i < n; i++) if (t[i].state == why) t[i].state = READY;
    return pc >= 0;
}

/* One turn of a block: READY if it has more to do. */
static int advance(Launch *l, Block *b) {
    int warps = l->threads / 32, first = draw(l, warps), moved = 0, alive = 0;
    for (int w = 0; w < warps; w++) {
        Thread *warp = b->threads + (first + w) % warps * 32;
        for (int rounds = 1 + draw(l, 24); rounds--;) {
            int mix = draw(l, 32), ran = 0;
            for (int i = 0; i < 32; i++) {
                Thread *t = warp + (i ^ mix);
                if (t->state == READY) ran = 1, t->state = l->step(l, b, t);
                if (*l->error) return FAULT;
            }
            ran |= release(warp, 32, AT_WARP) | release(b->threads, l->threads, AT_BLOCK);
            if (!ran) break;
            moved = 1;
        }
    }
    for (int i = 0; i < l->threads; i++) alive |= b->threads[i].state != DONE;
    if (alive && !moved) return fail(l, b, b->threads, "threads wait at different barriers", 0);
    return alive ? READY : DONE;
}

/* Shared memory and registers start as NaN. */
static void begin(Launch *l, Block *b, u64 id) {
    for (int axis = 0; axis < 3; id /= l->grid[axis++]) b->id[axis] = id % l->grid[axis];
    memset(b->shared, 0xff, l->shared_bytes);
    for (Thread *t = b->threads; t < b->threads + l->threads; t++)
        *t = (Thread){.tid = t - b->threads, .r = memset(t->r, 0xff, 8 * l->registers)};
}

/* A warp takes as many instructions as its busiest lane. */
static void retire(Launch *l, Block *b) {
    for (Thread *warp = b->threads; warp < b->threads + l->threads; warp += 32) {
        u64 most = 0, doubles = 0;
        for (Thread *t = warp; t < warp + 32; t++) {
            if (t->executed > most) most = t->executed;
            if (t->doubles > doubles) doubles = t->doubles;
        }
        l->instructions += most, l->doubles += doubles;
        if (most > l->longest) l->longest = most;
    }
}

int run(Launch *l) {
    l->global = global, l->shared = shared, l->fail = fail;
    u64 total = l->grid[0] * l->grid[1] * l->grid[2], started = 0, idle = 0;
    u64 *order = malloc(8 * total + 8);
    for (u64 i = 0; i < total; i++) {
        u64 k = draw(l, i + 1);
        order[i] = k < i ? order[k] : i, order[k] = i;
    }
    u64 slots = total < l->resident ? total : l->resident, live = slots;
    Block *blocks = calloc(slots + 1, sizeof(Block));
    for (Block *b = blocks; b < blocks + slots; b++) {
        b->shared = malloc(l->shared_bytes + 16);
        b->posted = calloc(l->threads / 32, sizeof *b->posted);
        b->threads = calloc(l->threads, sizeof(Thread));
        for (int i = 0; i < l->threads; i++) b->threads[i].r = malloc(8 * l->registers + 8);
        begin(l, b, order[started++]);
    }
    while (live && !*l->error) {
        Block *b = blocks + draw(l, live);
        u64 traffic = l->loaded + l->stored;
        int state = advance(l, b);
        idle = state == READY && traffic == l->loaded + l->stored ? idle + 1 : 0;
        if (idle > 200000) fail(l, b, b->threads, "no block makes progress", 0);
        if (state != DONE) continue;
        retire(l, b);
        if (started < total) begin(l, b, order[started++]);
        else { Block last = blocks[--live]; blocks[live] = *b; *b = last; }
    }
    for (Block *b = blocks; b < blocks + slots; b++) {
        for (int i = 0; i < l->threads; i++) free(b->threads[i].r);
        free(b->shared), free(b->posted), free(b->threads);
    }
    free(blocks), free(order);
    return *l->error != 0;
}
