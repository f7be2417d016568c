"""Generated requests, valid and not. Whether one is accepted is not checked: the schema cannot say that shapes must
agree, and the server reads more forms than the schema lists."""

import os
import subprocess
import sys

CHECKS = "not_a_server_error,status_code_conformance,content_type_conformance,response_headers_conformance"


def test_no_server_error_and_no_breach_of_the_schema(server, tmp_path):
    command = [sys.executable, "-m", "schemathesis.cli", "run", f"{server.url}/openapi.json", "--seed=1"]
    command += [f"--checks={CHECKS},response_schema_conformance", "--generation-database=none", "--no-color"]
    command += ["--phases=examples,coverage,fuzzing", f"--max-examples={os.environ.get('FUZZ_EXAMPLES', 15)}"]
    # 504 is the answer to a time limit such as 5e-324.
    (tmp_path / "schemathesis.toml").write_text('[checks.not_a_server_error]\nexpected-statuses = ["2xx", "4xx", 504]')
    answered = 'assocd_requests_total{route="/v1/marginals",status="200"}'
    before = server.metric(answered)
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=1_800)
    assert done.returncode == 0, done.stdout + done.stderr
    assert server.metric(answered) > before, "no generated request was solved"
