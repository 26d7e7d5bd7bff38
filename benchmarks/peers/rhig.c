/* RHIG on the planning problem: a draw to each lane of a vector, OpenMP across cores, a hash for noise. */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* A vector wider than the machine's own would be kept in memory. */
#if defined(__AVX512F__)
#define LANES 16
#elif defined(__AVX__)
#define LANES 8
#else
#define LANES 4
#endif
const int lanes = LANES;
typedef float vec __attribute__((vector_size(4 * LANES)));

static inline uint32_t mix(uint32_t x) {
    x = (x ^ (x >> 16)) * 0x85ebca6bu;
    x = (x ^ (x >> 13)) * 0xc2b2ae35u;
    return x ^ (x >> 16);
}

/* Box-Muller, two normals for each pair of hashes. */
static void fill_normal(float *restrict out, int pairs, uint32_t seed) {
#pragma omp simd
    for (int i = 0; i < pairs; i++) {
        uint32_t a = mix(seed + 2 * i * 0x9e3779b9u), b = mix(seed + (2 * i + 1) * 0x9e3779b9u);
        float radius = sqrtf(-2 * logf(((int32_t)(a >> 8) + 0.5f) * 0x1p-24f));
        float x = (int32_t)b * (3.14159265f * 0x1p-32f), s = x * x;
        radius = a & 1 ? radius : -radius;
        out[i] = radius * x * (1 + s * (-1 / 6.f + s * (1 / 120.f + s * (-1 / 5040.f + s / 362880.f))));
        out[pairs + i] = radius * (1 + s * (-.5f + s * (1 / 24.f + s * (-1 / 720.f + s / 40320.f))));
    }
}

/* draws is a multiple of LANES. shocks is NULL, or [draws / LANES][T][LANES] to use as given. */
void regrets(int T, int W, int draws, float beta, float gamma, float step, float x0,
             const float *mean, const float *pivots, const float *shocks, float *out) {
#pragma omp parallel
    {
        vec *memory = aligned_alloc(sizeof(vec), (3 * T + W + 2) * sizeof(vec));
        vec *y = memory + W, *x = y + T, *best = x + T + 1, zero = {0};
        memset(memory, 0, W * sizeof(vec));
#pragma omp for schedule(static)
        for (int block = 0; block < draws / LANES; block++) {
            if (shocks) memcpy(y, shocks + (size_t)block * T * LANES, T * sizeof(vec));
            else fill_normal((float *)y, T * LANES / 2, mix(block + 1));

            vec level = zero, solved = zero + x0;
            float decay = powf(gamma, W);
            x[0] = solved;
            for (int t = 0; t < T; t++) {
                y[t] = level = gamma * level + y[t];
                best[t] = solved = (mean[t] + level + beta * solved) * pivots[t];
                x[t + 1] = mean[t] + decay * y[t - W];
            }
            for (int lead = W; lead > 0; lead--, decay /= gamma) {
                float keep = 1 - step * (1 + 2 * beta), side = step * beta, gain = step * decay;
                vec left = zero + x0, here = x[0];
                x[T] = x[T - 1];
                for (int t = 0; t < T; t++) {
                    vec right = x[t + 1];
                    x[t] = keep * here + side * (left + right) + (step * mean[t] + gain * y[t - lead]);
                    left = here, here = right;
                }
            }
            vec later = x[T - 1] - solved, total = later * later;
            for (int t = T - 2; t >= 0; t--) {
                solved = best[t] + beta * pivots[t] * solved;
                vec gap = x[t] - solved;
                total += gap * gap + beta * (later - gap) * (later - gap);
                later = gap;
            }
            total = (total + beta * later * later) / 2;
            memcpy(out + (size_t)block * LANES, &total, sizeof total);
        }
        free(memory);
    }
}
