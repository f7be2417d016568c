import os
import re
import socket
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest

from assocd.api import server as launcher
from assocd.settings import Settings, SettingsError, load_settings, stray_settings
from tests.manual import ROOT


@pytest.fixture
def given(monkeypatch):
    for name in [name for name in os.environ if name.startswith("ASSOCD_")]:
        monkeypatch.delenv(name)

    def set_all(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(f"ASSOCD_{name.upper()}", str(value))

    return set_all


def test_the_manual_has_every_setting_with_its_default():
    """The limits are in the field reference, and the other settings in the table of operations.md."""
    manual = (ROOT / "docs/operations.md").read_text()
    documented = dict(re.findall(r"^\| `ASSOCD_(\w+)` \| (\S+)", manual, re.MULTILINE))
    limits = (ROOT / "docs/fields.md").read_text(encoding="utf-8").partition("### Limits\n")[2].partition("\n#")[0]
    documented |= {name.upper(): default for name, default in re.findall(r"`(\w+)` \(.*?default ([\d.]+)\)", limits)}
    assert documented.keys() == {name.upper() for name in Settings.model_fields}
    for name, field in Settings.model_fields.items():
        written = documented[name.upper()]
        if isinstance(field.default, bool):
            assert written == str(field.default).lower(), name
        elif isinstance(field.default, int | float):
            assert float(written) == field.default, name
        else:
            assert written == (field.default or "none"), name


def test_by_default_only_this_machine_is_served(given):
    assert load_settings().host == "127.0.0.1"


def test_settings_reach_the_limits_and_empty_ones_are_absent(given):
    given(max_pairs=7, max_tracks="", api_keys=" one, two ,", log_level="DEBUG")
    settings = load_settings()
    assert (settings.limits.max_pairs, settings.limits.max_tracks, settings.log_level) == (7, 1_000_000, "debug")
    assert [key.get_secret_value() for key in settings.api_keys] == ["one", "two"]
    assert "two" not in repr(settings)


@pytest.mark.parametrize(
    ("name", "value", "said"),
    [
        ("port", 70_000, "65535"),
        ("port", "tcp://192.0.2.1:80", "enableServiceLinks"),
        ("workers", 0, "greater"),
        ("threads", "many", "integer"),
        ("max_body_bytes", "64MiB", "integer"),
        ("max_body_bytes", 2**40, "ASSOCD_MAX_QUEUE_BYTES must be at least"),
        ("max_pairs", 2**31, "less"),
        ("max_queue_requests", -1, "greater"),
        ("deadline_seconds", "nan", "should be"),
        ("deadline_seconds", "inf", "less"),
        ("upload_timeout_seconds", 0, "greater"),
        ("log_level", "loud", "'debug'"),
        ("api_keys", ",", "commas"),
        ("api_keys", " ", "commas"),
        ("cors_origins", "localhost:3000", "origins such as"),
        ("cors_origins", "http://localhost/page", "no path"),
        ("cors_origins", "https://*.localhost", "origins such as"),
        ("tls_cert_file", "absent.pem", "file"),
        ("tls_cert_file", __file__, "must be PEM"),
        ("tls_key_file", __file__, "need ASSOCD_TLS_CERT_FILE"),
    ],
    ids=lambda value: Path(str(value)).name,
)
def test_a_bad_setting_is_named(given, name, value, said):
    given(**{name: value})
    with pytest.raises(SettingsError, match=said) as caught:
        load_settings()
    assert ("ASSOCD_TLS_" if name.startswith("tls") else f"ASSOCD_{name.upper()}") in str(caught.value)


def test_origins_are_spelt_as_browsers_send_them(given):
    given(cors_origins="HTTP://Localhost:80/, https://localhost:443,https://[::1]:80,*")
    assert load_settings().cors_origins == ("http://localhost", "https://localhost", "https://[::1]:80", "*")


def test_a_misspelt_setting_gets_a_warning(given):
    given(max_pair=5, api_key="secret")
    assert sorted(stray_settings()) == [
        "ASSOCD_API_KEY is not a setting; did you mean 'api_keys'?",
        "ASSOCD_MAX_PAIR is not a setting; did you mean 'max_pairs'?",
    ]
    given(api_keys="secret")
    assert len(stray_settings()) == 1


def refusal(*flags):
    done = subprocess.run([sys.executable, "-m", "assocd", "serve", *flags], capture_output=True, text=True, timeout=60)
    assert done.returncode == 2
    assert "Traceback" not in done.stderr
    return done.stderr


def test_the_server_refuses_to_start_without_showing_a_bad_key(given):
    given(api_keys="open sesame")
    said = refusal("--port", "0")
    assert "ASSOCD_API_KEYS" in said
    assert "sesame" not in said


def test_a_port_in_use_is_refused(given):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert "cannot listen on 127.0.0.1" in refusal("--port", str(taken.getsockname()[1]))


@pytest.mark.parametrize(
    ("level", "lacking"), [(3, "avx2"), (3, "fma"), (3, "bmi2"), (3, "movbe"), (4, "avx512vl"), (4, "fma")]
)
def test_kernels_for_a_better_processor_are_refused(given, monkeypatch, level, lacking):
    monkeypatch.setenv("NUMBA_CPU_NAME", f"x86-64-v{level}")
    features = SimpleNamespace(get=lambda name: name != lacking)
    monkeypatch.setattr("llvmlite.binding.get_host_cpu_features", lambda: features)
    monkeypatch.setattr(launcher, "listen", lambda _: pytest.fail("it was not refused"))
    with pytest.raises(SettingsError, match=f"no {lacking.upper()};"):
        launcher.serve()
