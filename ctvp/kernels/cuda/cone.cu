// The cone projector, with the formulas of `ctvp.kernels.cone` and `ctvp.kernels.cone_warp`.

enum Coefficient { U_K, U_P, DEPTH_K, DEPTH_P, WEIGHT_K, V_K, V_Q, SLICE_DEPTH_K, U_0, V_0, COEFFICIENT_COUNT };
enum Term { VALUE, U_DERIVATIVE, V_DERIVATIVE };

// Returns the sum of `image` (i, j) weighted by two splines or, for the adjoint, adds `value` times those weights to it.
__device__ inline Real apply_patch(Real *image, int width, int height, const Spline &u, const Spline &v, bool is_adjoint, Real value) {
    Real total = 0;
#pragma unroll
    for (int n = 0; n < 16; n++) {
        int i = u.first + n / 4, j = height == 1 ? n % 4 : v.first + n % 4;  // a fan beam has no V
        if (i < 0 || i >= width || j < 0 || j >= height) continue;
        Real weight = u.weights[n / 4] * (height == 1 ? 1 : v.weights[n % 4]);
        if (is_adjoint) atomicAdd(image + i * height + j, value * weight);
        else total += image[i * height + j] * weight;
    }
    return total;
}

// One thread adds one voxel of `slices` (k, p, q) to all images, or the reverse.
KERNEL(project_voxels, Real *slices, Real *images, const Real *coefficients, const Real *tangents, Index term, Index is_adjoint,
       Index slice_count, Index line_count, Index length, Index view_count, Index width, Index height, Real min_depth) {
    THREAD_INDEX(i);
    Index slice = i;
    Real q = pop_digit(slice, length) - Real(length - 1) / 2, p = pop_digit(slice, line_count) - Real(line_count - 1) / 2;
    Real k = slice - Real(slice_count - 1) / 2, total = slices[i];
    for (int view = 0; view < view_count && (is_adjoint || total != 0); view++) {
        const Real *row = coefficients + view * COEFFICIENT_COUNT, *tangent = tangents + view * COEFFICIENT_COUNT;
        Real slice_depth = 1 + row[SLICE_DEPTH_K] * k, inverse = 1 / fmax(1 + row[DEPTH_K] * k + row[DEPTH_P] * p, min_depth);
        if (slice_depth < min_depth) continue;
        Real u = (row[U_K] * k + row[U_P] * p) * inverse, v = (row[V_K] * k + row[V_Q] * q) / slice_depth;
        Real weight = (1 + row[WEIGHT_K] * k) * inverse * inverse, motion = 0;
        if (term == U_DERIVATIVE) {
            Real depth_change = (tangent[DEPTH_P] * p + tangent[DEPTH_K] * k) * inverse;
            motion = weight * ((tangent[U_P] * p + tangent[U_K] * k) * inverse - u * depth_change);
            weight = tangent[WEIGHT_K] * k * inverse * inverse - 2 * weight * depth_change;
        }
        Spline along_u(u + row[U_0]), along_v(v + row[V_0]);
        if (term == V_DERIVATIVE) along_v.combine(0, (tangent[V_K] - v * tangent[SLICE_DEPTH_K]) * k / slice_depth);
        total += apply_patch(images + view * width * height, width, height, along_u.combine(weight, motion), along_v, !is_adjoint, total);
    }
    slices[i] = total;
}

// One thread samples the image of one pixel of `views`, or the reverse. `locations` is (U, V or weight; pixel).
KERNEL(warp_images, Real *images, const Real *locations, Real *views, Index axis, Index is_adjoint, Index view_size, Index width, Index height) {
    THREAD_INDEX(i);
    Spline along_u(locations[i]), along_v(locations[thread_count + i]);
    Real weight = locations[2 * thread_count + i] * (height > 1 || axis != 1);
    along_u.combine(weight * (axis != 0), weight * (axis == 0)), along_v.combine(axis != 1, axis == 1);
    Real total = apply_patch(images + i / view_size * width * height, width, height, along_u, along_v, is_adjoint, views[i]);
    if (!is_adjoint) views[i] = total;
}
