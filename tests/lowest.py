"""Prints pip's constraints for the lowest version of each dependency that pyproject.toml allows."""

import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    print(
        "\n".join(
            requirement.partition(",")[0].replace(">=", "==") for requirement in project["dependencies"]
        )
    )
