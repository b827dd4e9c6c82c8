// Warping along one axis by a cubic B-spline. One thread handles one voxel of the unwarped volume.

KERNEL(apply_warp, Real *volume, Real *warped, const Real *lines, const Real *weights, Index knot_count, Index height,
       Index width, Index warped_height, Index warped_width, Index stride, Index padding, Index is_adjoint) {
    THREAD_INDEX(i);
    Index line = i;
    int x = pop_digit(line, width);
    Real shift = 0, total = 0, value = volume[i];
    for (int knot = 0; knot < knot_count; knot++) shift += lines[line * knot_count + knot] * weights[knot * width + x];
    Spline spline(shift);
    Real *target = warped + (line / height * warped_height + line % height) * warped_width + x + (padding + spline.first) * stride;
    for (int tap = 0; tap < 4; tap++) {
        if (is_adjoint) total += target[tap * stride] * spline.weights[tap];
        else atomicAdd(target + tap * stride, value * spline.weights[tap]);
    }
    if (is_adjoint) volume[i] = value + total;
}
