// Precedes every other CUDA file. `Real` is float or double. No kernel synchronises its threads or shares memory
// between them, so a C++ compiler can run the same code in a loop, which is how it is tested without a GPU.

typedef long long Index;

#define KERNEL(name, ...) extern "C" __global__ void name(Index thread_count, __VA_ARGS__)
#define THREAD_INDEX(i) \
    Index i = (Index)blockIdx.x * blockDim.x + threadIdx.x; \
    if (i >= thread_count) return

// Removes the fastest digit from a mixed-radix `index`, and returns that digit.
__device__ inline int pop_digit(Index &index, Index radix) {
    Index quotient = index / radix;
    int digit = (int)(index - quotient * radix);
    index = quotient;
    return digit;
}

struct alignas(2 * sizeof(Real)) Complex {
    Real real, imag;
};

__device__ inline Complex operator+(Complex a, Complex b) { return {a.real + b.real, a.imag + b.imag}; }
__device__ inline Complex operator*(Complex a, Real b) { return {a.real * b, a.imag * b}; }
__device__ inline Complex operator*(Complex a, Complex b) {
    return {a.real * b.real - a.imag * b.imag, a.real * b.imag + a.imag * b.real};
}
__device__ inline Complex conjugate(Complex a) { return {a.real, -a.imag}; }
__device__ inline Complex compute_phasor(Real angle) { return {(Real)cos(angle), (Real)sin(angle)}; }

__device__ inline void add_atomically(Complex *target, Complex value) {
#if __CUDA_ARCH__ >= 900
    if (sizeof(Real) == 4) {
        atomicAdd((float2 *)target, make_float2(value.real, value.imag));
        return;
    }
#endif
    atomicAdd(&target->real, value.real);
    atomicAdd(&target->imag, value.imag);
}

// The weights of a cubic B-spline at the four integers from `first` on, and their derivatives in its position.
struct Spline {
    int first;
    Real weights[4], slopes[4];

    __device__ Spline(Real position = 0) : first((int)floor(position) - 1) {
        Real t = position - floor(position), s = 1 - t;
        weights[0] = s * s * s * Real(1. / 6), weights[3] = t * t * t * Real(1. / 6);
        weights[1] = 3 * weights[3] - t * t + Real(2. / 3), weights[2] = 3 * weights[0] - s * s + Real(2. / 3);
        slopes[0] = -s * s / 2, slopes[3] = t * t / 2;
        slopes[1] = 3 * slopes[3] - 2 * t, slopes[2] = 3 * slopes[0] + 2 * s;
    }

    // Replaces the weights by `weight` times themselves plus `motion` times the slopes.
    __device__ Spline &combine(Real weight, Real motion) {
        for (int tap = 0; tap < 4; tap++) weights[tap] = weight * weights[tap] + motion * slopes[tap];
        return *this;
    }
};
