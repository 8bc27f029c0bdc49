"""The deployment files, read as their tools would."""

import json
import shlex
from pathlib import Path

import yaml
from dockerfile_parse import DockerfileParser

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
COMPOSE = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
DASHBOARDS = {path.stem: json.loads(path.read_text()) for path in (DEPLOY / "grafana/dashboards").glob("*.json")}
RULES = [
    rule for group in yaml.safe_load((DEPLOY / "prometheus/rules.yml").read_text())["groups"] for rule in group["rules"]
]
KUBERNETES = {path.stem: yaml.safe_load(path.read_text()) for path in (DEPLOY / "kubernetes").glob("*.yaml")}
POD = KUBERNETES["deployment"]["spec"]["template"]["spec"]


def instructions(name):
    """The text of each of the Dockerfile's instructions of one kind."""
    with (DEPLOY / "Dockerfile").open("rb") as file:
        return [step["value"] for step in DockerfileParser(fileobj=file).structure if step["instruction"] == name]


IMAGE_ENV = dict(pair.split("=", 1) for line in instructions("ENV") for pair in shlex.split(line))
