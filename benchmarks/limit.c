/* Euler loops for some of tests/models.py, written so that every inner loop vectorises.
 *
 * Each advances `paths` states in place, by `steps` steps. A small model has the axes (states, paths)
 * and a path in each lane. A large one has (paths, states), and a state in each lane.
 */
#include <immintrin.h>
#include <math.h>
#include <stdint.h>
#include <string.h>

#define EACH(i, n) for (int i = 0; i < (n); i++)
#define MODEL(name) \
    void name(double *restrict y, int paths, int steps, double dt, const double *restrict table, const int *restrict links)
#define ALIGNED __attribute__((aligned(64)))

enum { COUNTERS = 64, AT_ONCE = 4 * COUNTERS, MOST = 5120, GROUP = 256 };

static double z[MOST] ALIGNED;
static uint64_t counter;

static inline float float_of(uint32_t bits) { float x; memcpy(&x, &bits, 4); return x; }
static inline uint32_t bits_of(float x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }

#ifdef __AVX512F__
typedef __m512i Register;
#define low_product(x, factor) (Lanes)_mm512_mul_epu32((Register)(x), _mm512_set1_epi64(factor))
#else
typedef __m256i Register;
#define low_product(x, factor) (Lanes)_mm256_mul_epu32((Register)(x), _mm256_set1_epi64x(factor))
#endif
typedef uint64_t Lanes __attribute__((vector_size(sizeof(Register))));
enum { LANES = sizeof(Lanes) / 8, CHAINS = 4 };

/* Philox4x32-10, in the low halves of 64-bit lanes. Several chains hide the products' latency. */
static void random_words(Lanes *restrict first, Lanes *restrict second) {
    Lanes numbers, zero = {0};
    EACH(k, LANES) numbers[k] = k;
    for (int i = 0; i < COUNTERS / LANES; i += CHAINS, counter++) {
        Lanes a[CHAINS], b[CHAINS], c[CHAINS], d[CHAINS];
        EACH(k, CHAINS) a[k] = numbers + k * LANES, b[k] = d[k] = zero, c[k] = zero + counter;
#pragma GCC unroll 10
        EACH(round, 10) EACH(k, CHAINS) {
            Lanes left = low_product(a[k], 0xD2511F53), right = low_product(c[k], 0xCD9E8D57);
            a[k] = (right >> 32) ^ (b[k] ^ (uint32_t)(round * 0x9E3779B9u));
            c[k] = (left >> 32) ^ (d[k] ^ (uint32_t)(round * 0xBB67AE85u));
            b[k] = right, d[k] = left;
        }
        EACH(k, CHAINS) first[i + k] = a[k] << 32 | (b[k] & 0xFFFFFFFF), second[i + k] = c[k] << 32 | (d[k] & 0xFFFFFFFF);
    }
}

/* Box and Muller's method in single precision, on half a circle and with a signed radius. */
static void draw(int count) {
    static union { Lanes wide[COUNTERS / LANES]; uint32_t narrow[2 * COUNTERS]; } u ALIGNED, v ALIGNED;
    for (double *out = z; out < z + count; out += AT_ONCE) {
        random_words(u.wide, v.wide);
        EACH(i, 2 * COUNTERS) {
            float uniform = ((int32_t)(u.narrow[i] >> 1) + 0.5f) * 0x1.fffffep-32f;
            int32_t power = (int32_t)(bits_of(uniform) - bits_of(0.70710678f)) >> 23;
            float mantissa = float_of(bits_of(uniform) - ((uint32_t)power << 23));
            float r = (mantissa - 1) / (mantissa + 1), r2 = r * r;
            float square = -1.38629436f * power - r * (4 + r2 * (4.f / 3 + r2 * (0.8f + r2 * (4.f / 7 + r2 * (4.f / 9)))));
            float radius = float_of(bits_of(sqrtf(square)) | u.narrow[i] << 31);
            float x = (int32_t)v.narrow[i] * (3.14159265f * 0x1p-32f), x2 = x * x;
            out[i] = radius * (1 - x2 * (0.49999999f - x2 * (0.04166664f - x2 * (0.00138884f - x2 * (2.47609e-5f - x2 * 2.605e-7f)))));
            out[2 * COUNTERS + i] = radius * x * (1 - x2 * (0.16666657f - x2 * (0.00833303f - x2 * (1.98074e-4f - x2 * 2.6019e-6f))));
        }
    }
}

#define IN_GROUPS(noises) \
    double root = sqrt(dt); \
    for (double *x = y; x < y + paths; x += GROUP) \
        for (int step = 0; step < steps && (draw(noises * GROUP), 1); step++) \
            _Pragma("GCC ivdep") EACH(i, GROUP)

MODEL(double_well) {
    IN_GROUPS(1) x[i] += x[i] * (1 - x[i] * x[i]) * dt + 0.5 * root * z[i];
}

MODEL(heston_at_zero) { /* with full truncation */
    IN_GROUPS(2) {
        double variance = fmax(x[paths + i], 0), move = root * sqrt(variance);
        x[i] *= 1 + move * z[i];
        x[paths + i] += (0.02 - 0.5 * variance) * dt + move * (sqrt(0.19) * z[GROUP + i] - 0.9 * z[i]);
    }
}

/* It is mirrored at its walls, and no touch between the steps is sought. */
static inline double gate(double open, double up, double down, double dt, double noise) {
    double opening = up * (1 - open), closing = down * open;
    double moved = fabs(open + (opening - closing) * dt + sqrt(opening + closing) * noise);
    return fmin(moved, 2 - moved);
}

MODEL(hodgkin_huxley) {
    double sodium = sqrt(dt / 60), potassium = sqrt(dt / 18);
    IN_GROUPS(3) {
        double V = x[i], m = x[paths + i], h = x[2 * paths + i], n = x[3 * paths + i];
        double a = -0.1 * (V + 40), b = -0.1 * (V + 55), c = -(V + 65);
        x[i] = V - dt * (120 * m * m * m * h * (V - 50) + 36 * (n * n) * (n * n) * (V + 77) + 0.3 * (V + 54.4));
        x[paths + i] = gate(m, a / (exp(a) - 1), 4 * exp(c / 18), dt, sodium * z[i]);
        x[2 * paths + i] = gate(h, 0.07 * exp(c / 20), 1 / (1 + exp(a + 0.5)), dt, sodium * z[GROUP + i]);
        x[3 * paths + i] = gate(n, 0.1 * b / (exp(b) - 1), 0.125 * exp(c / 80), dt, potassium * z[2 * GROUP + i]);
    }
}

/* The table has the surface sliced already: for each step 59 cubics, and then the rate. */
MODEL(local_volatility) {
    IN_GROUPS(1) {
        const double *slice = table + 237 * step;
        double place = fmin(fmax((x[i] - 20) * (59. / 280), 0), 58.99999);
        int cell = (int)place;
        double within = place - cell, volatility = slice[4 * cell + 3];
        volatility = ((volatility * within + slice[4 * cell + 2]) * within + slice[4 * cell + 1]) * within + slice[4 * cell];
        x[i] *= 1 + slice[236] * dt + volatility * root * z[i];
    }
}

#define PATH_BY_PATH(n) \
    double root = sqrt(dt); \
    for (double *x = y; x < y + paths * (n); x += n) \
        for (int step = 0; step < steps && (draw(n), 1); step++)

static double old[2 * MOST] ALIGNED;

MODEL(lorenz96) {
    double *ring = old + 8;
    PATH_BY_PATH(1000) {
        memcpy(ring, x, 1000 * sizeof *x);
        ring[-2] = x[998], ring[-1] = x[999], ring[1000] = x[0];
        EACH(i, 1000) x[i] = ring[i] * (1 - dt + 0.1 * root * z[i]) + dt * (8 + ring[i - 1] * (ring[i + 1] - ring[i - 2]));
    }
}

MODEL(allen_cahn) {
    double (*u)[80] = (void *)(old + 88); /* with a border */
    PATH_BY_PATH(4096) {
        EACH(row, 66) {
            const double *from = x + 64 * ((row + 63) % 64);
            memcpy(u[row - 1], from, 64 * sizeof *x);
            (u[row - 1] + 0)[-1] = from[63], u[row - 1][64] = from[0];
        }
        EACH(row, 64) {
            const double *own = u[row];
            EACH(k, 64) {
                double around = own[k - 80] + own[k + 80] + own[k - 1] + own[k + 1];
                double drift = 10.24 * around - own[k] * (39.96 + own[k] * own[k]);
                x[64 * row + k] = own[k] + drift * dt + 0.1 * root * z[64 * row + k];
            }
        }
    }
}

/* The table has the frequencies, and then the matrix by columns, padded to 104 rows. */
MODEL(kuramoto_pairs) {
    PATH_BY_PATH(100) {
        double pull[104] ALIGNED = {0};
        memcpy(old, x, 100 * sizeof *x);
        EACH(j, 100) EACH(i, 104) pull[i] += table[100 + 104 * j + i] * sin(old[j] - old[i]);
        EACH(i, 100) x[i] += (table[i] + pull[i]) * dt + 0.5 * root * z[i];
    }
}

/* The table has the frequencies, and then the weights of each one's ten links. */
MODEL(kuramoto_sparse) {
    double *restrict sines = old, *restrict cosines = old + MOST;
    PATH_BY_PATH(5000) {
        EACH(i, 5000) sines[i] = sin(x[i]);
        EACH(i, 5000) cosines[i] = cos(x[i]);
        EACH(i, 5000) {
            double pull = table[i];
            for (int k = 10 * i; k < 10 * i + 10; k++)
                pull += table[5000 + k] * (sines[links[k]] * cosines[i] - cosines[links[k]] * sines[i]);
            x[i] += pull * dt + 0.5 * root * z[i];
        }
    }
}

/* `links` has where each neuron's targets start, and then those. The table has their weights. */
MODEL(neurons) {
    enum { N = 2000 };
    PATH_BY_PATH(N) {
        int near[N], fired[N], nears = 0, spikes = 0;
        EACH(i, N) {
            double end = x[i] + (1.2 - x[i]) * dt + 0.3 * root * z[i];
            old[i] = 2 * (1 - x[i]) * (1 - end) / (0.09 * dt); /* what the bridge's exponential must pass */
            x[i] = end;
        }
        for (int first = 0; first < N; first += 8) {
            double least = 20;
            EACH(k, 8) least = fmin(least, old[first + k]);
            if (least < 20) EACH(k, 8) near[nears] = first + k, nears += old[first + k] < 20;
        }
        draw(2 * nears);
        EACH(k, nears) fired[spikes] = near[k], spikes += 2 * old[near[k]] < z[k] * z[k] + z[nears + k] * z[nears + k];
        EACH(k, spikes) for (int link = links[fired[k]]; link < links[fired[k] + 1]; link++) x[links[N + 1 + link]] += table[link];
        EACH(k, spikes) x[fired[k]] = 0;
    }
}
