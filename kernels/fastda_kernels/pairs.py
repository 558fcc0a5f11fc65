"""Two real transforms as the real and imaginary parts of one complex transform.

`fields` is (rows, variables, points), `spectra` the same with half the points and one more, and
`joint` is complex with half the rows, rounded up. The number of points is odd.
"""

from .jit import Array, kernel


@kernel
def join_fields(fields: Array, joint: Array) -> None:
    for pair in range(joint.shape[0]):
        both = 2 * pair + 1 < fields.shape[0]
        for v in range(joint.shape[1]):
            for i in range(joint.shape[2]):
                second = fields[2 * pair + 1, v, i] if both else 0.0
                joint[pair, v, i] = complex(fields[2 * pair, v, i], second)


@kernel
def part_fields(joint: Array, fields: Array) -> None:
    for row in range(fields.shape[0]):
        for v in range(joint.shape[1]):
            for i in range(joint.shape[2]):
                value = joint[row // 2, v, i]
                fields[row, v, i] = value.imag if row % 2 else value.real


@kernel
def part_spectra(joint: Array, spectra: Array) -> None:
    """A real field's spectrum is the part that is conjugate-symmetric."""
    for row in range(spectra.shape[0]):
        for v in range(spectra.shape[1]):
            for w in range(spectra.shape[2]):
                here, mirrored = joint[row // 2, v, w], joint[row // 2, v, -w].conjugate()
                spectra[row, v, w] = (
                    -0.5j * (here - mirrored) if row % 2 else 0.5 * (here + mirrored)
                )


@kernel
def join_spectra(spectra: Array, joint: Array) -> None:
    for pair in range(joint.shape[0]):
        both = 2 * pair + 1 < spectra.shape[0]
        for v in range(spectra.shape[1]):
            for w in range(spectra.shape[2]):
                first = spectra[2 * pair, v, w]
                second = spectra[2 * pair + 1, v, w] if both else 0j
                joint[pair, v, -w] = first.conjugate() + 1j * second.conjugate()
                joint[pair, v, w] = first + 1j * second
