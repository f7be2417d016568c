# Call assocd from R: Rscript call.R URL KEY
source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "assocd.R"))
url <- commandArgs(TRUE)[1]
solve <- function(...) assocd_solve(url, list(...), commandArgs(TRUE)[2])
near <- function(found, expected) length(found) == length(expected) && all(abs(found - expected) <= 1e-12 * expected)
check <- function(what, passed) if (isTRUE(passed)) cat("ok: ", what, "\n", sep = "") else stop("wrong: ", what)

# The seven joint events weigh 1, 4, 1, 2, 3, 4 * 3 and 1 * 2, which is 25 in all.
answer <- solve(weights = rbind(c(4, 1), c(2, 3)), track_ids = c("a", "b"))
check("dense", answer$exact && near(answer$marginals, rbind(c(16, 3), c(4, 15)) / 25))
check("one row", near(solve(weights = rbind(c(1, 2)), miss_weights = 3)$marginals, c(1, 2) / 6))
check("no measurements", near(solve(weights = matrix(0, 2, 0))$miss_probabilities, c(1, 1)))
check("no tracks", near(solve(weights = matrix(0, 0, 2))$clutter_probabilities, c(1, 1)))
check("small weights", near(solve(weights = rbind(c(1e-60, 1e-4 / 3)))$marginals, c(1e-60, 1e-4 / 3) / (1 + 1e-4 / 3)))
check("costs", near(solve(weights = rbind(c(-log(3), Inf)), scale = "cost")$marginals, c(0.75, 0)))

edges <- data.frame(tracks = 0, measurements = 0:1, weights = c(1, 2), row.names = c("A", "B"))
from_rows <- function(rows) solve(edges = edges[rows, ], track_count = 1, measurement_count = 2)
check("a data frame with row names", near(from_rows(1:2)$edges$probabilities, c(0.25, 0.5)))
check("a data frame of one row", near(from_rows(2)$edges$probabilities, 2 / 3))
check("a data frame of no rows", near(from_rows(0)$miss_probabilities, 1))

scene <- list(
  means = rbind(c(0, 0)), covariances = list(diag(c(4, 1))), measurements = rbind(c(2, 1)),
  detection_probability = 0.9, clutter_density = 0.01, gate_probability = 1
)
pair <- 0.9 * exp(-1) / (4 * pi)
check("Gaussian", near(solve(gaussian = scene)$edges$probabilities, pair / (pair + 0.1 * 0.01)))
scene$measurements <- matrix(0, 0, 2)
check("Gaussian, no measurements", near(solve(gaussian = scene)$miss_probabilities, 1))

# The target is at (10 + time, 20). Its second scan confirms it, the third misses it, and the last has clutter.
model <- list(
  region = rbind(c(0, 100), c(0, 50)), speed = 2, velocity_walk = 0.2, lifetime = 100,
  sensors = list(noise = 0.1, false_alarms = 2)
)
scans <- list(rbind(c(10, 20)), c(11, 20), matrix(0, 0, 2), rbind(c(70, 5), c(13, 20)))
state <- NULL
for (time in 0:3) {
  answer <- solve(model = model, scans = list(detections = scans[[time + 1]]), state = state)
  state <- answer$state
  tracks <- lapply(answer$results, `[[`, 1)
  if (time == 0) {
    check("no track yet", identical(tracks$ids, list()))
  } else {
    is_near <- norm(tracks$positions - c(10 + time, 20), "F") < 0.1
    check("track", identical(c(tracks$ids, tracks$matches), c(1L, c(0L, -1L, 1L)[time])) && is_near)
  }
}
together <- solve(model = model, scans = lapply(scans, function(rows) list(detections = rows)))
check("several scans", identical(together$results$positions[[4]], tracks$positions))

detail <- tryCatch(solve(weights = rbind(c(1, -1))), assocd_invalid_problem = conditionMessage)
check("error", startsWith(detail, "/weights/0/1"))
check("wrong key", tryCatch(assocd_solve(url, list(), "wrong"), assocd_unauthorized = function(error) TRUE))
