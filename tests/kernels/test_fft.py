"""The compiled DFT and DCT against SciPy."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import fft

from ctvp.kernels.dct import compute_dct, compute_idct, map_view_chunks
from ctvp.kernels.fft import Dft, TermRange


def copy_with_memory_order(array, axis_order):
    return array.transpose(axis_order).copy().transpose(axis_order)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    period=st.integers(1, 130),
    sign=st.sampled_from([-1, 1]),
    first_terms=st.tuples(st.integers(-70, 70), st.integers(-70, 70)),
    term_counts=st.tuples(st.integers(1, 140), st.integers(1, 140)),
    line_count=st.integers(1, 35),
    axis_order=st.sampled_from([(0, 1, 2), (0, 2, 1), (2, 1, 0)]),
    is_real=st.booleans(),
)
def test_dft_matches_padded_weighted_and_cropped_fft(
    period, sign, first_terms, term_counts, line_count, axis_order, is_real
):
    rng, ranges = np.random.default_rng(period), list(zip(first_terms, term_counts, strict=True))
    input_terms, output_terms = (TermRange(first, rng.uniform(1, 2, count)) for first, count in ranges)
    input_indices, output_indices = ((first + np.arange(count)) % period for first, count in ranges)
    real, imag = rng.normal(size=(2, 2, term_counts[0], line_count))
    source = copy_with_memory_order(real if is_real else real + 1j * imag, axis_order)
    padded = np.zeros((2, period, line_count), complex)
    np.add.at(padded, (slice(None), input_indices), source * input_terms.gains[:, None])
    spectrum = fft.fft(padded, axis=1) if sign < 0 else fft.ifft(padded, axis=1, norm="forward")
    expected = spectrum[:, output_indices] * output_terms.gains[:, None]

    dft = Dft(period, sign, input_terms, output_terms)
    actual, adjoint = copy_with_memory_order(np.zeros_like(expected), axis_order), np.empty_like(source)
    dft.forward(source, actual)
    np.testing.assert_allclose(actual, expected, atol=1e-10)
    dft.adjoint(actual, adjoint)
    assert np.vdot(adjoint, source).real == pytest.approx(np.vdot(actual, actual).real, rel=1e-10)


@pytest.mark.slow
@settings(max_examples=100)
@given(shape=st.tuples(st.integers(1, 5), st.integers(1, 50) | st.just(311), st.integers(1, 90) | st.just(614)))
def test_dct_and_its_inverse_match_scipy(shape):
    views = np.random.default_rng(shape).normal(size=shape).astype(np.float32)
    modes = fft.dctn(views.astype(float), axes=(1, 2), norm="ortho")
    np.testing.assert_allclose(compute_dct(views.copy()), modes, atol=1e-5)
    np.testing.assert_allclose(compute_idct(modes.astype(np.float32)), views, atol=1e-5)


@pytest.mark.parametrize("shape", [(1, 2, 3), (11, 200, 200), (3, 400, 400)])
def test_view_chunks_cover_each_view_once_and_in_order(shape):
    chunks = map_view_chunks(lambda chunk: np.arange(shape[0])[chunk], np.empty(shape, np.float32))
    np.testing.assert_array_equal(np.concatenate(chunks), np.arange(shape[0]))
