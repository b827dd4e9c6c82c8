// The Fourier projector: the two ends of a `Dft`, gridding, phase ramps, and the resampling of rows.

// Strides are in real numbers. The imaginary part lies `imag_offset` after the real one, in the first `imag_count` lines.
#define LINE_LAYOUT Index entry_count, Index line_count, Index imag_count, Index imag_offset, Index group_stride, \
    Index entry_stride, Index line_stride, Index first_term, const Real *gains, Index period, Index buffer_line_count, Real sign
const int LINE_TILE = 8;  // a warp covers 8 lines and 4 entries, so that it fills cache sectors in either layout

__device__ inline bool locate_entry(Index &i, Index entry_count, Index line_count, int &entry, int &line) {
    line = pop_digit(i, LINE_TILE), entry = pop_digit(i, entry_count);
    line += LINE_TILE * pop_digit(i, (line_count + LINE_TILE - 1) / LINE_TILE);
    return line < line_count;
}

// `buffer` is (groups, lines, period). It is conjugated for a positive exponent, so that the FFT is always forward.
KERNEL(read_lines, Complex *buffer, const Real *values, LINE_LAYOUT) {
    THREAD_INDEX(group);
    int term, line;
    if (!locate_entry(group, period, buffer_line_count, term, line)) return;
    Complex total = {0, 0};
    for (int entry = (term + (int)(period - first_term)) % (int)period; entry < entry_count && line < line_count; entry += period) {
        const Real *value = values + group * group_stride + entry * entry_stride + line * line_stride;
        total = total + Complex{value[0], line < imag_count ? -sign * value[imag_offset] : 0} * gains[entry];
    }
    buffer[(group * buffer_line_count + line) * period + term] = total;
}

KERNEL(write_lines, const Complex *buffer, Real *values, LINE_LAYOUT) {
    THREAD_INDEX(group);
    int entry, line;
    if (!locate_entry(group, entry_count, line_count, entry, line)) return;
    Complex term = buffer[(group * buffer_line_count + line) * period + (entry + (int)first_term) % (int)period];
    Real *value = values + group * group_stride + entry * entry_stride + line * line_stride;
    value[0] = term.real * gains[entry];
    if (line < imag_count) value[imag_offset] = -sign * term.imag * gains[entry];
}

const int WINDOW_WIDTH = sizeof(Real) == 4 ? 5 : 13, POLYNOMIAL_LANES = 8;
const int UNROLLED = sizeof(Real) == 4 ? WINDOW_WIDTH : 1;  // the wide window would take minutes to compile
enum Sampling { LINES, ALIGNED_PLANES, PLANES };

// The fields of a `GriddingPlan`. For lines, a "row" is a pair of slices.
#define PLAN Index sampling, Index view_count, Index row_count, Index column_count, Index y_size, Index x_size, \
    const Complex *row_phasors, const Real *frequency_steps, const Complex *filters, const Real *periods, \
    const Real *zero_indices, const Real *polynomials

// The grid points that one sample depends on. Its `sign` is -1 if the half grid holds its opposite instead.
struct Window {
    int view, n, m, column, z_count;
    Index sample, start, strides[3];
    Real sign, distances[3], weights[3][WINDOW_WIDTH];
    Complex phasor;

    __device__ Window(Index i, PLAN) {
        bool is_line = sampling == LINES;
        // Planes are visited row by row, so that the grid's planes stay in the cache for all views.
        int row = is_line ? pop_digit(i, row_count) : 0;
        column = pop_digit(i, column_count), view = pop_digit(i, view_count), row += i;
        n = is_line ? column - column_count / 2 : column, m = is_line ? 0 : row - row_count / 2;
        sample = view * row_count * column_count + (is_line ? column * row_count + row : row * column_count + column);
        strides[0] = is_line ? row_count : 1, strides[1] = strides[0] * x_size, strides[2] = strides[1] * y_size;
        phasor = is_line ? Complex{1, 0} : row_phasors[view * row_count + row];
        z_count = sampling == PLANES ? WINDOW_WIDTH : 1, sign = 1, start = is_line ? row : 0;
#pragma unroll
        for (int axis = 0; axis < 3; axis++) {
            if (axis == 2 && sampling != PLANES) break;
            Real frequency = n * frequency_steps[6 * view + axis] + m * frequency_steps[6 * view + 3 + axis];
            frequency -= floor(frequency + Real(0.5));
            if (axis == 0 && !is_line && frequency < 0) sign = -1;
            Real position = frequency * sign * periods[axis], nearest = floor(position + Real(0.5));
            start += ((int)(nearest + zero_indices[axis]) - WINDOW_WIDTH / 2) * strides[axis];
            distances[axis] = position - nearest;
        }
        if (sampling == ALIGNED_PLANES) start += (int)(zero_indices[2] + sign * m) * strides[2];
    }

    __device__ void compute_weights(const Real *polynomials, int derivative_axis) {
        const int vector_count = (WINDOW_WIDTH + POLYNOMIAL_LANES - 1) / POLYNOMIAL_LANES;
#pragma unroll
        for (int axis = 0; axis < 3; axis++) {
            if (axis == 2 && z_count == 1) {
                weights[2][0] = 1;
                break;
            }
#pragma unroll UNROLLED
            for (int tap = 0; tap < WINDOW_WIDTH; tap++) {
                int vector = (axis == derivative_axis) * vector_count + tap / POLYNOMIAL_LANES;
                const Real *coefficients = polynomials + 2 * (vector * (WINDOW_WIDTH + 1) * POLYNOMIAL_LANES + tap % POLYNOMIAL_LANES);
                Real weight = 0;
                for (int power = 0; power <= WINDOW_WIDTH; power++)
                    weight = weight * distances[axis] + coefficients[2 * POLYNOMIAL_LANES * power];
                weights[axis][tap] = weight;
            }
        }
    }

    template <typename Visitor> __device__ void visit(Visitor visitor) const {
#pragma unroll UNROLLED
        for (int z = 0; z < WINDOW_WIDTH; z++)
#pragma unroll UNROLLED
            for (int y = 0; y < WINDOW_WIDTH && z < z_count; y++)
                for (int x = 0; x < WINDOW_WIDTH; x++)
                    visitor(start + z * strides[2] + y * strides[1] + x * strides[0], weights[2][z] * weights[1][y] * weights[0][x]);
    }
};
#define PLAN_VALUES sampling, view_count, row_count, column_count, y_size, x_size, row_phasors, frequency_steps, \
    filters, periods, zero_indices, polynomials

KERNEL(gather, const Complex *grid, Complex *samples, PLAN, Index term_count, const Real *gain_coefficients,
       const int *output_indices, const int *derivative_axes) {
    THREAD_INDEX(i);
    Window window(i, PLAN_VALUES);
    Complex value = {0, 0};
    for (int term = 0; term < term_count; term++) {
        int axis = derivative_axes[term];
        if (term == 0 || axis != derivative_axes[term - 1]) {
            window.compute_weights(polynomials, axis);
            value = {0, 0};
            window.visit([&](Index index, Real weight) { value = value + grid[index] * weight; });
            value = Complex{value.real, value.imag * window.sign} * (axis < 0 ? 1 : window.sign) * window.phasor;
        }
        Index view_term = window.view * term_count + term;
        const Real *gains = gain_coefficients + 3 * view_term;
        Complex &sample = samples[output_indices[term] * thread_count + window.sample];
        sample = sample + value * filters[view_term * column_count + window.column] * (gains[0] + window.n * gains[1] + window.m * gains[2]);
    }
}

KERNEL(spread, Complex *grid, const Complex *samples, PLAN) {
    THREAD_INDEX(i);
    Window window(i, PLAN_VALUES);
    window.compute_weights(polynomials, -1);
    Complex value = samples[window.sample] * conjugate(filters[window.view * column_count + window.column] * window.phasor);
    value.imag *= window.sign;
    window.visit([&](Index index, Real weight) { add_atomically(grid + index, value * weight); });
}

// Frequencies k and -k together separate the two real slices of a pair.
KERNEL(shift_slices, Complex *lines, const Real *phase_steps, Index frequency_count, Index pair_count) {
    THREAD_INDEX(view);
    int pair = pop_digit(view, pair_count), k = 1 + pop_digit(view, frequency_count / 2);
    Complex *zero = lines + (view * frequency_count + frequency_count / 2) * pair_count + pair;
    Complex positive = zero[k * pair_count] * Real(0.5), negative = conjugate(zero[-k * pair_count]) * Real(0.5);
    const Real *steps = phase_steps + 2 * (view * pair_count + pair);
    Complex first = (positive + negative) * compute_phasor(k * steps[0]);
    Complex second = (positive + negative * Real(-1)) * compute_phasor(k * steps[1]);
    zero[k * pair_count] = first + second;
    zero[-k * pair_count] = conjugate(first + second * Real(-1));
}

KERNEL(shift_rows, Complex *spectra, const Real *phase_steps, Index row_count, Index rows_per_view, Index column_count, Real first_row) {
    THREAD_INDEX(view);
    int column = pop_digit(view, column_count), row = pop_digit(view, row_count);
    Complex &sample = spectra[(view * rows_per_view + row) * column_count + column];
    sample = sample * compute_phasor(phase_steps[view * column_count + column] * (first_row + row));
}

// Adds the interpolated `inputs` to `outputs`, or the reverse. The taps vary with the output row, the column or neither.
KERNEL(apply_taps, Real *inputs, Real *outputs, Index input_row_count, Index row_count, Index column_count, const int *starts,
       const Real *weights, Index set_count, Index tap_count, Index row_step, Index column_step, Index is_adjoint) {
    THREAD_INDEX(i);
    Index view = i;
    int column = pop_digit(view, column_count), row = pop_digit(view, row_count);
    Index set = view * set_count + row * row_step + column * column_step;
    Real total = outputs[i];
    for (int tap = 0; tap < tap_count; tap++) {
        int input_row = row + starts[set] + tap;
        if (input_row < 0 || input_row >= input_row_count) continue;
        Real *input = inputs + (view * input_row_count + input_row) * column_count + column;
        if (is_adjoint) atomicAdd(input, total * weights[set * tap_count + tap]);
        else total += *input * weights[set * tap_count + tap];
    }
    if (!is_adjoint) outputs[i] = total;
}
