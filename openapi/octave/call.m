% Call assocd from Octave: octave-cli call.m URL KEY
addpath(fileparts(mfilename("fullpath")));
[url, key] = argv(){:};
solve = @(varargin) assocd_solve(url, struct(varargin{:}), key);
near = @(found, expected) isequal(size(found), size(expected)) && all(abs(found - expected)(:) <= 1e-12 * expected(:));

function check(what, passed)
  if !passed
    error("wrong: %s", what);
  end
  printf("ok: %s\n", what);
end

function failure = failure_of(call)
  failure = struct("identifier", "", "message", "");
  try
    call();
  catch failure
  end
end

% The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
answer = solve("weights", [4 1; 2 3], "track_ids", {{"a", "b"}}, "measurement_ids", [7 9]);
check("dense", answer.exact && near(answer.marginals, [16 3; 4 15] / 25));
check("ids", isequal(answer.track_ids, {"a"; "b"}) && isequal(answer.measurement_ids, {"7"; "9"}));
check("one row", near(solve("weights", [1 2], "clutter_weights", [1 2]).marginals, [1 1] / 3));
check("one column", near(solve("weights", [1; 2]).marginals, [1; 2] / 4));
check("no measurements", near(solve("weights", zeros(2, 0)).miss_probabilities, [1; 1]));
check("no tracks", near(solve("weights", zeros(0, 3), "layout", "miss_last").clutter_probabilities, [1; 1]));
check("rows in cells", near(solve("weights", {{[1e-20 2e-20], [0 3e-20]}}).marginals, [1 2; 0 3] * 1e-20));
check("sparse costs", endsWith(failure_of(@() solve("weights", speye(2), "scale", "cost")).message, "find(weights)"));
check("a weight of 1e-60", near(solve("weights", 1e-60).marginals, 1e-60));
check("costs", near(solve("weights", [-log(3) Inf], "scale", "cost").marginals, [0.75 0]));

[tracks, measurements, weights] = find(sparse([4 1; 2 3]));
edges = struct("tracks", tracks - 1, "measurements", measurements - 1, "weights", weights);
check("edges", near(solve("edges", edges, "track_count", 2, "measurement_count", 2).edges.probabilities, [16; 4; 3; 15] / 25));

S = cat(3, [4 0; 0 1], eye(2), eye(2));
scene = struct("means", [0 0; 90 0; 0 90], "covariances", permute(S, [3 1 2]), "measurements", [2 1], ...
               "detection_probability", 0.9, "clutter_density", 0.01);
pair = 0.9 * exp(-1) / (4 * pi);
check("Gaussian", near(solve("gaussian", scene).edges.probabilities, pair / (pair + (1 - 0.9 * 0.9999) * 0.01)));

% The second sensor is blind, so its measurement is clutter.
sensor = struct("measurements", [0 0], "noise_covariance", 1e16 * eye(2), "measurement_matrix", eye(2), ...
                "detection_probability", {0.5, 0}, "clutter_density", 1e-17, "gate_probability", 1);
pair = 0.5 / (4e16 * pi);
for sensors = {sensor, num2cell(sensor)}
  fused = solve("multisensor", struct("means", [0 0], "covariances", 1e16 * eye(2), "sensors", sensors));
  check("two sensors", near(fused.clutter_probabilities, [0.5e-17 / (0.5e-17 + pair); 1]));
end

lists = struct("tracks", [0 0], "measurements", {{[0 1], 1}}, "weights", [2 1]);
check("hypotheses", near(solve("hypotheses", lists, "miss_weights", 1, "measurement_count", 2).miss_probabilities, 0.25));

% The target is at (10 + time, 20). Its second scan confirms it, the third misses it, and the last has clutter.
model = struct("region", [0 100; 0 50], "speed", 2, "velocity_walk", 0.2, "lifetime", 100, ...
               "sensors", struct("noise", 0.1, "false_alarms", 2));
scans = struct("detections", {[10 20], [11 20], zeros(0, 2), [70 5; 13 20]});
[state, matches] = deal([], [0 -1 1]);
for time = 0:3
  answer = solve("model", model, "scans", scans(time + 1), "state", state);
  [tracks, state] = deal(answer.results, answer.state);
  if time == 0
    check("no track yet", isempty(tracks.ids));
  else
    is_near = norm(tracks.positions - [10 + time, 20]) < 0.1;
    check("track", isequal([tracks.ids tracks.matches], [1 matches(time)]) && is_near);
  end
end
scans(4).time = 3;
check("scans with unset fields", isequal(solve("model", model, "scans", scans).results(4), tracks));
% As doubles these two classes are equal, and the second scan would confirm the track.
scans = struct("detections", {[10 20], [11 20]}, "classes", {int64(2)^53, int64(2)^53 + 1});
check("64-bit classes", isempty(solve("model", model, "scans", scans).results(2).ids));

check("error", startsWith(failure_of(@() solve("weights", [1 -1])).message, "/weights/0/1"));
check("wrong key", strcmp(failure_of(@() assocd_solve(url, struct(), "wrong")).identifier, "assocd:unauthorized"));
