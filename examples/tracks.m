% Track from Octave, one scan at a time, on a running server. It needs openapi/octave/assocd_solve.m on the path:
%
%     octave-cli --path openapi/octave examples/tracks.m
%
% MATLAB would send the same struct to /v1/tracks with webwrite; that has not been run.

model = struct("region", [0 100; 0 50], "speed", 2, "velocity_walk", 0.2, "lifetime", 100, ...
               "sensors", struct("noise", 1, "false_alarms", 2));
state = [];  % at first; {} would do too, but not an empty string
for scan = struct("time", {0, 1, 2}, "detections", {[10 20], [11 20; 70 5], []})
  answer = assocd_solve("http://127.0.0.1:8000", struct("model", model, "scans", scan, "state", state));
  state = answer.state;
  disp([answer.results.ids, answer.results.positions])  % a row for each track
end

% answer.results is a struct array with an element for each scan that was sent. It is a cell array if their fields
% differ, as when only the later scans have classes.
% A scan's sensor and an answer's matches count from 0, and a match of -1 means none.
% A class of over 15 digits is not safe in a double. An int64 is sent exactly, but the answer's is rounded above 2^53.
