"""Tells the queue server what the plans accept, so that it refuses a bad item when it is added."""

# ruff: noqa: F821 (the startup files share one namespace)


def _annotate_plans():
    from inspect import signature

    from bluesky_queueserver import parameter_annotation_decorator

    from spc_bluesky import plans

    geometry = lab.bench.geometry
    largest = geometry.mirrors // (geometry.binning or 1)
    side = f"typing.Literal{[2**power for power in range(largest.bit_length())]}"
    readable = ["camera.detector", *lab.devices]
    for name, device in lab.devices.items():
        walk = getattr(device, "walk_components", list)()
        readable += [f"{name}.{component.dotted_name}" for component in walk]
    rules = {
        "camera": {"annotation": "Camera", "devices": {"Camera": ["camera"]}},
        "detector": {"annotation": "Detector", "devices": {"Detector": readable}},
        "size": {"annotation": f"{side} | tuple[{side}, {side}]"},
        "ratio": {"min": 1e-9, "max": 1},
        "seed": {"min": 0},
        "frames": {"min": 1},
        "num": {"min": 1},
    }
    for name in plans.__all__:
        plan = getattr(plans, name)
        parameters = {key: rules[key] for key in signature(plan).parameters if key in rules}
        globals()[name] = parameter_annotation_decorator({"parameters": parameters})(plan)


if not _at_prompt:
    _annotate_plans()
