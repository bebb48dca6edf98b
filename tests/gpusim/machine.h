/* What a translated kernel and the scheduler share. A kernel is one function, `step`, which runs a
   thread until its next barrier, warp collective or atomic operation. */
#include <math.h>
#include <stdint.h>
#include <string.h>

typedef uint8_t u8; typedef uint16_t u16; typedef uint32_t u32; typedef uint64_t u64;
typedef int8_t s8; typedef int16_t s16; typedef int32_t s32; typedef int64_t s64;
enum { READY, AT_WARP, AT_BLOCK, DONE, FAULT };

typedef union { u64 bits; float f32; double f64; } Register;
typedef struct { int pc, state, tid, turn; u64 executed, doubles; Register *r; } Thread;
typedef struct { u32 id[3]; u8 *shared; Thread *threads; u64 (*posted)[2][32]; } Block;
typedef struct Launch Launch;
struct Launch {
    int (*step)(Launch *, Block *, Thread *);
    u64 *params, *regions, region_count, grid[3], threads, registers, shared_bytes, resident, seed;
    /* Results. Instructions are counted once for each warp. */
    u64 instructions, doubles, longest, loaded, stored, sectors, atomics;
    char error[240];
    /* These check an access and give its address. After a fault they give harmless memory. */
    u8 *(*global)(Launch *, Block *, Thread *, u64 at, int size, int line);
    u8 *(*shared)(Launch *, Block *, Thread *, u32 at, int size, int line);
    int (*fail)(Launch *, Block *, Thread *, const char *what, int line);
};

#define F32(x) (((Register){.bits = (x)}).f32)
#define F64(x) (((Register){.bits = (x)}).f64)
#define of_F32(x) (((union { float f; u32 bits; }){.f = (x)}).bits)
#define of_F64(x) (((Register){.f64 = (x)}).bits)
static float flush(float f) { return fabsf(f) < 0x1p-126f ? copysignf(0, f) : f; }
/* The hardware's approximate results are off in the last place, so these are too. */
static float rough(float f) { u32 b = of_F32(f); return f == f && (b & 0x7ffffe) ? F32(b ^ 1) : f; }

static u64 field(u64 x, u32 at, u32 n, int bits, int sign) {
    at &= 255, n &= 255;
    u64 out = 0, top = sign && n ? x >> (at + n - 1 < bits ? at + n - 1 : bits - 1) & 1 : 0;
    for (int i = 0; i < bits; i++) out |= (i < n && at + i < bits ? x >> (at + i) & 1 : top) << i;
    return out;
}

static u32 permute(u32 a, u32 b, u32 c) {
    u64 both = (u64)b << 32 | a;
    u32 out = 0;
    for (int i = 0; i < 4; i++, c >>= 4) {
        u8 x = both >> 8 * (c & 7);
        out |= (u32)(c & 8 ? (x & 128 ? 255 : 0) : x) << 8 * i;
    }
    return out;
}

#define YIELD(why, label) t->pc = label; return why; case label:;
#define LANE (t->tid & 31)
#define POSTED b->posted[t->tid >> 5][t->turn]
