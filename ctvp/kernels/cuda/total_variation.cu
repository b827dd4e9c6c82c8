// The steps of total variation. The layout of the dual variable and the parity are as on the CPU.

#define SHAPE Index axis_count, Index height, Index width

// The differences along x, y and z at one pixel, and their indices in the dual variable, or -1 where one is absent.
struct Gradient {
    Real values[3];
    Index indices[3];

    __device__ Gradient(const Real *image, Index i, Index size, Index backward_parity, SHAPE) {
        Index slice = i;
        int column = pop_digit(slice, width), row = pop_digit(slice, height), backward = slice % 2 == backward_parity;
        Index strides[3] = {1, width, width * height};
        bool is_present[3] = {column != (backward ? 0 : width - 1), row != (backward ? 0 : height - 1), i + strides[2] < size};
#pragma unroll
        for (int axis = 0; axis < 3; axis++) {
            Index first = i - (axis < 2) * backward * strides[axis];
            values[axis] = is_present[axis] ? image[first + strides[axis]] - image[first] : 0;
            indices[axis] = is_present[axis] ? axis * size + first : -1;
        }
    }

    __device__ Real compute_norm() const { return sqrt(values[0] * values[0] + values[1] * values[1] + values[2] * values[2]); }
};

KERNEL(compute_gradient_norms, const Real *image, Real *norms, Index backward_parity, SHAPE) {
    THREAD_INDEX(i);
    norms[i] = Gradient(image, i, thread_count, backward_parity, axis_count, height, width).compute_norm();
}

KERNEL(update_dual, const Real *primal, Real *dual, Real step, Index backward_parity, SHAPE) {
    THREAD_INDEX(i);
    Gradient vector(primal, i, thread_count, backward_parity, axis_count, height, width);
#pragma unroll
    for (int axis = 0; axis < 3; axis++)
        if (vector.indices[axis] >= 0) vector.values[axis] = dual[vector.indices[axis]] + step * vector.values[axis];
    Real factor = 1 / fmax(vector.compute_norm(), Real(1));
#pragma unroll
    for (int axis = 0; axis < 3; axis++)
        if (vector.indices[axis] >= 0) dual[vector.indices[axis]] = vector.values[axis] * factor;
}

KERNEL(compute_primal, const Real *image, const Real *dual, Real *out, Real scale, Real low, Real high, SHAPE) {
    THREAD_INDEX(i);
    Index strides[3] = {1, width, width * height};
    Real divergence = 0;
#pragma unroll
    for (int axis = 0; axis < 3; axis++) {
        const Real *component = dual + axis * thread_count + i;
        if (axis < axis_count) divergence += component[0] - (i >= strides[axis] ? component[-strides[axis]] : 0);
    }
    Real value = image[i] + scale * divergence;
    out[i] = value - fmin(fmax(value, low), high);
}
