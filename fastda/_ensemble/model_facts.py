"""What particular models do not say by any convention. Nothing else here knows a model's names."""

from typing import NamedTuple

GRAVITY = 9.81  # WRF's


class Sum(NamedTuple):
    """Levels that are `factor` times the sum of these variables, along these dimensions."""

    dimensions: str
    unit: str
    terms: tuple[str, ...]
    factor: float = 1.0


LEVELS = [
    Sum("bottom_top(_stag)?", "Pa", ("P", "PB")),  # WRF
    Sum("bottom_top(_stag)?", "m", ("PH", "PHB"), 1 / GRAVITY),
    Sum("nVertLevels(P1)?", "Pa", ("pressure_p", "pressure_base")),  # MPAS
    Sum("nVertLevels(P1)?", "Pa", ("pressure",)),
    Sum("nVertLevels(P1)?", "m", ("zgrid",)),
    Sum("nVertLevels(P1)?", "m", ("zMid",)),
    Sum("nVertLevels", "m", ("refZMid",)),
]
# Dimensions that count levels, in lower case. Any other with no coordinate counts categories.
LEVEL_DIMENSIONS = (
    r"bottom_top(_stag)?|nvertlevels(p1)?|s_(rho|w)|nz1?|k|layers?|interface|zaxis_\d"
)

# ROMS's s, where it lacks its attributes: the stretching, and the formula by its Vtransform.
ROMS_LEVELS = {"s_rho": "Cs_r", "s_w": "Cs_w"}
ROMS_TERMS = "s: {s} C: {stretching} eta: zeta depth: h depth_c: hc"
# Some of its grid generators call the unit of lon_rho and the like a metre, beside x_rho.
ROMS_POINTS = "rho", "u", "v", "psi"
CAM_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}  # its older attributes

IN_RADIANS = "lat(Cell|Edge|Vertex)"  # MPAS
TRUE_COORDINATES = r"geo(lat|lon)\w*"  # MOM's, beside nominal ones

# An ocean's masks, which are not zero at sea: ROMS, NEMO, ICON, MOM6, MITgcm.
MASKS = r"mask_(rho|u|v|psi)|[tuv]mask|wet(_[cuve])?|mask[CWS]"
# The count of wet levels in a column, and how many too many it says: POP, MPAS, FESOM.
WET_LEVELS = {"KMT": 0, "maxLevelCell": 0, "nlevels_nod2D": 1, "nlevels": 1}
# These may as well tell an atmosphere what is beneath it.
MAYBE_MASKS = r"mask|(sea|ocean)_?mask"

# NEMO has all its points along the same dimensions: the variables that are not at T points.
NEMO_POINTS = {"u": r"u[nbo]|uoce|vozocrtx|ssu_m|u_ice", "v": r"v[nbo]|voce|vomecrty|ssv_m|v_ice"}

# Components along the grid's axes, by a name that the Dataset has: WRF, ROMS, NEMO, MOM6, POP.
VECTORS = {
    "west_east": [("U", "V"), ("U10", "V10"), ("U_1", "V_1"), ("U_2", "V_2")],
    "xi_u": [("u", "v"), ("ubar", "vbar")],
    "nav_lon": [("un", "vn"), ("ub", "vb"), ("uo", "vo"), ("vozocrtx", "vomecrty")],
    "lonq": [("u", "v")],
    "ULONG": [("UVEL", "VVEL")],
}
NORMAL_TO_EDGES = {"nEdges": ["u", "normalVelocity"], "elon": ["vn"]}  # MPAS, ICON
# From east to the grid's x, by the same names: in radians, or as its cosine and sine.
ANGLES = {"xi_u": ["angle"], "ULONG": ["ANGLE"], "west_east": ["COSALPHA", "SINALPHA"]}
