"""The deployment's files against their linters and schemas, and against the server's defaults."""

import re
import subprocess
import sys
from pathlib import Path

import httpx
import pytest
import yaml

from assocd import __version__
from assocd.settings import Settings
from tests.servers import running_server

ROOT = Path(__file__).parents[2]
SIDECAR = ROOT / "deploy/compose.sidecar.yml"
MANIFESTS = sorted((ROOT / "deploy" / "kubernetes").glob("*.yaml"))
DEFAULTS = Settings.model_construct()


def passes(tool, *arguments):
    return subprocess.run([Path(sys.executable).with_name(tool), *arguments]).returncode == 0


@pytest.mark.parametrize(
    ("check", "file", "right", "wrong"),
    [
        (["hadolint"], ROOT / "Dockerfile", "WORKDIR /", "WORKDIR "),
        (["check-jsonschema", "--builtin-schema", "compose-spec"], ROOT / "docker-compose.yml", "read_only", "ro"),
        (["check-jsonschema", "--builtin-schema", "compose-spec"], SIDECAR, "read_only", "ro"),
        *((["kubernetes-validate", "--strict"], file, "  name: assocd", "  title: assocd") for file in MANIFESTS),
    ],
    ids=lambda value: value.name if isinstance(value, Path) else "",
)
def test_a_file_passes_a_check_that_a_spoilt_copy_fails(tmp_path, check, file, right, wrong):
    assert passes(*check, file)
    (tmp_path / file.name).write_text(file.read_text().replace(right, wrong))
    assert not passes(*check, tmp_path / file.name)


def seconds(directive):
    return int(re.search(rf"{directive} (\d+)s;", (ROOT / "deploy/nginx.conf").read_text())[1])


def test_the_deployments_fit_the_defaults():
    pod = yaml.safe_load((ROOT / "deploy/kubernetes/deployment.yaml").read_text())["spec"]["template"]["spec"]
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    nginx = (ROOT / "deploy/nginx.conf").read_text()
    (container,) = pod["containers"]
    variables = {entry["name"]: entry.get("value") for entry in container["env"]}
    longest = DEFAULTS.deadline_seconds + 3 * DEFAULTS.upload_timeout_seconds + 1

    assert {name.removeprefix("ASSOCD_").lower() for name in variables} <= Settings.model_fields.keys()
    assert container["image"].endswith(f":{__version__}")
    assert pod["enableServiceLinks"] is False
    assert pod["terminationGracePeriodSeconds"] > float(variables["ASSOCD_DRAIN_SECONDS"]) + longest
    assert int(services["assocd"]["stop_grace_period"].removesuffix("s")) > longest
    assert "ports" not in services["assocd"]
    assert all(port.startswith("127.0.0.1:") for port in services["nginx"]["ports"])
    assert int(re.search(r"client_max_body_size (\d+)m", nginx)[1]) << 20 == DEFAULTS.max_body_bytes
    assert seconds("proxy_read_timeout") > DEFAULTS.deadline_seconds
    assert seconds("proxy_read_timeout") + seconds("proxy_connect_timeout") < seconds("proxy_next_upstream_timeout")


def test_pods_need_their_keys_and_can_still_be_scraped():
    template = yaml.safe_load((ROOT / "deploy/kubernetes/deployment.yaml").read_text())["spec"]["template"]
    variables = {entry["name"]: entry for entry in template["spec"]["containers"][0]["env"]}
    assert not variables.pop("ASSOCD_API_KEYS")["valueFrom"]["secretKeyRef"].get("optional")
    assert template["metadata"]["annotations"]["prometheus.io/scrape"] == "true"
    environment = {name: entry["value"] for name, entry in variables.items()} | {"ASSOCD_DRAIN_SECONDS": "0"}
    with running_server(api_keys="key", environment=environment) as server:
        assert [httpx.get(server.url + path).status_code for path in ("/metrics", "/v1/info")] == [200, 401]


def test_the_sidecar_listens_in_the_volume_that_it_shares():
    compose = yaml.safe_load(SIDECAR.read_text())
    ours, theirs = compose["services"].values()
    folder = Path(ours["environment"]["ASSOCD_UNIX_SOCKET"]).parent
    assert ours["volumes"] == theirs["volumes"] == [f"socket:{folder}"]
    user = re.search(r"USER (\d+)", (ROOT / "Dockerfile").read_text())[1]
    assert f"uid={user}," in compose["volumes"]["socket"]["driver_opts"]["o"]


def test_compose_pulls_no_image_that_it_builds():
    services = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]
    assert [service.get("pull_policy") for service in services.values() if "build" in service] == ["never"]


def test_the_dockerfile_defines_each_variable_that_it_uses():
    text = (ROOT / "Dockerfile").read_text()
    assert set(re.findall(r"\$\{(\w+)", text)) == {"PATH", *re.findall(r"(?m)^ARG (\w+)=", text)}
