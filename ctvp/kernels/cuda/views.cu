// Loops over stacks of views (views, rows, columns), which are always in single precision.

KERNEL(subtract_and_weight, Real *projections, const Real *integrals, const Real *sqrt_weights, const Real *background, Index view_size) {
    THREAD_INDEX(i);
    projections[i] = (projections[i] + background[i / view_size] - integrals[i]) * sqrt_weights[i];
}

KERNEL(update_dual_modes, Real *dual, Real *modes, Real *squared_steps, const Real *metric, const Real *spectral_weights,
       const Real *view_weights, Index view_size) {
    THREAD_INDEX(i);
    Index view = i;
    int n = pop_digit(view, view_size);
    Real rate = (spectral_weights[n] * modes[i] - dual[i]) / (spectral_weights[n] + metric[n]);
    dual[i] += rate * metric[n];
    modes[i] = view_weights[view] * dual[i];
    squared_steps[i] = view_weights[view] * rate * rate * metric[n];
}

// `terms` is (views, terms, rows, columns). Only the lower triangle of each Gram matrix is filled.
KERNEL(sum_strip_products, const Real *terms, double *grams, const Index *strips, Index strip_count, Index term_count,
       Index row_count, Index column_count) {
    THREAD_INDEX(view);
    int column = pop_digit(view, column_count), second = pop_digit(view, term_count), first = pop_digit(view, term_count);
    if (second > first) return;
    const Real *values = terms + view * term_count * row_count * column_count + column;
    double total = 0;
    for (int row = 0; row < row_count; row++)
        total += (double)values[(first * row_count + row) * column_count] * values[(second * row_count + row) * column_count];
    atomicAdd(grams + ((view * strip_count + strips[column]) * term_count + first) * term_count + second, total);
}

KERNEL(average_rows, const Real *frames, const Real *weights, Real *mean, const bool *view_mask, const Index *row_offsets,
       Index view_count, Index row_count, Index width) {
    THREAD_INDEX(i);
    Index detector_row = i;
    int column = pop_digit(detector_row, width), count = 0;
    Real total = 0;
    for (int view = 0; view < view_count; view++) {
        Index row = detector_row - row_offsets[view], start = (view * row_count + row) * width;
        if (!view_mask[view] || row < 0 || row >= row_count) continue;
        if (weights[start + width / 4] + weights[start + width / 2] + weights[start + 3 * width / 4] > 0)
            total += frames[start + column], count++;
    }
    mean[i] = count ? total / count : 0;
}

KERNEL(subtract_detector_image, Real *frames, const Real *image, const Index *row_offsets, Index view_size, Index width) {
    THREAD_INDEX(i);
    Index view = i;
    int n = pop_digit(view, view_size);
    frames[i] -= image[n + row_offsets[view] * width];
}
