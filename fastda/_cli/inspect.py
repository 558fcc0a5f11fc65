"""Check how an ensemble and its observations would be read."""

from .._api.files import inspect
from . import building, flags
from .assimilate_flags import add_options as add_options
from .output import BAD_INPUT, DONE, print_json, show


def execute(options: flags.Options) -> int:
    if "ensemble" not in options:
        raise ValueError("--ensemble is required")
    default = building.default_method(options)
    found = inspect(
        options["ensemble"],
        options.get("observations"),
        layout=building.build_layout(options),
        method=building.build_method(default | options, named=True),
        adapter=building.load_adapter(options),
        progress=not options.get("quiet"),
        **flags.pick(options, "layered", "calendar", "memory", "static"),
        **building.table_options(options),
    )
    if options.get("json"):
        print_json(found)
    else:
        show(found)
    return BAD_INPUT if found["errors"] else DONE
