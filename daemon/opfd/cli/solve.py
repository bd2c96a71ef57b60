"""`opfd solve`: one optimal power flow."""

from opfd.cli import options, results


def solve(
    case: options.Case,
    config: options.ConfigFile = None,
    objective: options.Objective = None,
    method: options.Method = None,
    max_cycles: options.MaxCycles = None,
    security: options.Security = None,
    as_json: options.Json = False,
    every_row: results.EveryRow = False,
    csv_folder: results.CsvFolder = None,
    solved_case: results.SolvedCase = None,
) -> None:
    """Solve one optimal power flow."""
    import opfcore

    output = results.Output(case, as_json, every_row, csv_folder, solved_case)
    network, loaded = options.load(case, config, objective, method, max_cycles, security)
    mode, is_newton = loaded.settings.security.mode, loaded.settings.method == "newton"
    needs = {"outages": mode != "off", "coupling": mode == "enforce", "gradient": not is_newton}
    options.load_kernels("opf", *(part for part, is_needed in needs.items() if is_needed))
    result = opfcore.solve(network, loaded.settings)
    losses = opfcore.resolve_settings(loaded.settings, network).objective == "losses"
    output.finish(opfcore.with_interfaces(network, loaded.settings), result, minimized_losses=losses)
