"""Names and conventions of particular models, where CF, UGRID and SGRID do not cover them."""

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
# The thicknesses of an ocean's layers, along these dimensions: MOM6, MPAS, NEMO, FESOM, CMIP.
THICKNESSES = {
    "h": "Layer|zl",
    "layerThickness": "nVertLevels",
    "e3t(_n)?": ".*",
    "hnode": "nz1",
    "thkcello": ".*",
}
# The altitude of the ground, and of the sea's surface: standard names, and then usual ones.
GROUND = "surface_(altitude|height_above_geopotential_datum)", "HGT|ter|orog|HSURF|orography"
SEA_SURFACE = "sea_surface_height_above_(geoid|geopotential_datum|mean_sea_level)", "ssh"
# Surface quantities that depend on a station's height: the standard name, and then usual names.
AT_THE_SURFACE = {
    "temperature": ("air_temperature", "t2m?|2t|t_2m|tas|trefht|temp2m|(air_)?temp(erature)?"),
    "pressure": ("surface_air_pressure", "ps|sp|psfc|surface_pressure"),
}
DEPTHS_MARKED_UP = "pseudo-depth"  # in the long_name of MOM6's Layer and Interface
# Dimensions that count levels, in lower case. Any other with no coordinate counts categories.
LEVEL_DIMENSIONS = (
    r"bottom_top(_stag)?|nvertlevels(p1)?|s_(rho|w)|nz1?|k|layers?|interface|zaxis_\d"
)

# ROMS's s, where it lacks its attributes: the stretching, and the formula by its Vtransform.
ROMS_LEVELS = {"s_rho": "Cs_r", "s_w": "Cs_w"}
ROMS_TERMS = "s: {s} C: {stretching} eta: zeta depth: h depth_c: hc"
# Some ROMS grid generators wrongly give lon_rho and the like in metres, in files that have x_rho.
ROMS_POINTS = "rho", "u", "v", "psi"
CAM_TERMS = {"a": "A_var", "b": "B_var", "p0": "P0_var", "ps": "PS_var"}  # its older attributes

IN_RADIANS = "lat(Cell|Edge|Vertex)"  # MPAS
TRUE_COORDINATES = r"geo(lat|lon)\w*"  # MOM's, beside nominal ones

# An ocean's masks, which are not zero at sea: ROMS, NEMO, ICON, MOM6, MITgcm.
MASKS = r"mask_(rho|u|v|psi)|[tuv]mask|wet(_[cuve])?|mask[CWS]"
# Counts of the wet levels in a column, with what to subtract from each: POP, MPAS, FESOM.
WET_LEVELS = {"KMT": 0, "KMU": 0, "maxLevelCell": 0, "nlevels_nod2D": 1, "nlevels": 1}
# These may be an ocean's mask, or just the land-sea mask under an atmosphere.
MAYBE_MASKS = r"mask|(sea|ocean)_?mask"

# Classes that restart files keep as floats: FV3, WRF, MPAS, CICE, IFS.
CATEGORIES = (
    r"(?i)slmsk|[sv]type|srflag|scolor|snowxy|is(l|n)(typ|owxy)|ivgtyp|lu_index|xland|(land|lake)mask"
    r"|ice[uen]mask|slt|tv[lh]"
)


class Staggering(NamedTuple):
    """A staggered grid whose points all share their dimensions. Any of `signs` identifies it."""

    signs: tuple[str, ...]
    usual: str  # the point of every variable but the `others`
    others: dict[str, str]
    longitude: str
    latitude: str
    mask: str


STAGGERINGS = [
    Staggering(  # NEMO
        ("glamt", "tmask"),
        "t",
        {"u": r"u[nbo]|uoce|vozocrtx|ssu_m|u_ice", "v": r"v[nbo]|voce|vomecrty|ssv_m|v_ice"},
        *("glam{}", "gphi{}", "{}mask"),
    ),
    Staggering(  # POP
        ("ULONG",),
        "T",
        {"U": r"([UV](VEL|BTROP)|GRADP[XY])(_CUR|_OLD)?"},
        *("{}LONG", "{}LAT", "KM{}"),
    ),
]

# Components along the grid's axes, by a name that the Dataset has: WRF, ROMS, NEMO, MOM6, POP.
VECTORS = {
    "west_east": [("U", "V"), ("U10", "V10"), ("U_1", "V_1"), ("U_2", "V_2")],
    "xi_u": [("u", "v"), ("ubar", "vbar")],
    "nav_lon": [("un", "vn"), ("ub", "vb"), ("uo", "vo"), ("vozocrtx", "vomecrty")],
    "lonq": [("u", "v")],
    "ULONG": [(f"U{n}{t}", f"V{n}{t}") for n in ("VEL", "BTROP") for t in ("", "_CUR", "_OLD")],
}
NORMAL_TO_EDGES = {"nEdges": ["u", "normalVelocity"], "elon": ["vn"]}  # MPAS, ICON
# From east to the grid's x, by the same names: in radians, or as its cosine and sine.
ANGLES = {"xi_u": ["angle"], "ULONG": ["ANGLE"], "west_east": ["COSALPHA", "SINALPHA"]}
