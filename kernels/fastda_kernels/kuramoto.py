"""The stages of ETDRK4 (Cox and Matthews, 2002) for Kuramoto-Sivashinsky, between the FFTs.

`factors` has a column for each wavenumber and these rows, each including the derivative and the
transforms' scaling where they apply. `kept` holds four spectra a member between stages.
"""

from .jit import Array, kernel

DECAY, HALF_DECAY, HALF_STEP, FIRST, MIDDLE, LAST = range(6)


@kernel
def square(fields: Array) -> None:
    """Square in place."""
    for member in range(fields.shape[0]):
        row = fields[member]
        for i in range(row.size):
            row[i] *= row[i]


@kernel
def stage(number: int, spectra: Array, kept: Array, factors: Array) -> None:
    """Replace the spectra of u² by those of the next stage's u; after stage 3, of the next step's.

    The derivative is a multiplication by i, so `spectra` and `kept` are complex.
    """
    for member in range(spectra.shape[0]):
        spectrum = spectra[member]
        start, result = kept[0, member], kept[1, member]
        midway, opening = kept[2, member], kept[3, member]
        for w in range(factors.shape[1]):
            term = complex(-spectrum[w].imag, spectrum[w].real)
            half, step = factors[HALF_DECAY, w], factors[HALF_STEP, w]
            if number == 0:
                opening[w] = term
                result[w] = factors[DECAY, w] * start[w] + factors[FIRST, w] * term
                spectrum[w] = midway[w] = half * start[w] + step * term
            elif number == 1:
                result[w] += factors[MIDDLE, w] * term
                spectrum[w] = half * start[w] + step * term
            elif number == 2:
                result[w] += factors[MIDDLE, w] * term
                spectrum[w] = half * midway[w] + step * (2 * term - opening[w])
            else:
                spectrum[w] = start[w] = result[w] + factors[LAST, w] * term
