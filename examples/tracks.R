# Track from R, one scan at a time, on a running server. Run it in a folder that holds openapi/r/assocd.R:
#
#     cd openapi/r && Rscript ../../examples/tracks.R

source("assocd.R")
model <- list(region = rbind(c(0, 100), c(0, 50)), speed = 2, velocity_walk = 0.2, lifetime = 100,
              sensors = list(noise = 1, false_alarms = 2))
state <- NULL
for (detections in list(c(10, 20), rbind(c(11, 20), c(70, 5)), NULL)) {
  request <- list(model = model, scans = list(detections = detections), state = state)
  answer <- assocd_solve("http://127.0.0.1:8000", request)
  state <- answer$state
  print(answer$results$positions[[1]])  # a row for each track, or list() for none
}

# answer$results is a data frame with a row for each scan that was sent.
# A list of several scans must have no names, so unname() one that comes from split().
# Give a time as a number, and pass a data frame of detections through as.matrix().
# A scan's sensor and an answer's matches count from 0, and a match of -1 means none.
# A class of over 15 digits is rounded as it is sent, so two classes may become one.
