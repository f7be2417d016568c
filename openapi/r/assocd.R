# Solve a request, given as a named list, on the assocd server at `url`. Needs httr and jsonlite.
# One with scans is a request for tracks, and any other for marginals.
assocd_solve <- function(url, request, key = Sys.getenv("ASSOCD_API_KEY")) {
  route <- if ("scans" %in% names(request)) "/v1/tracks" else "/v1/marginals"
  weights <- request[["weights"]]
  if (is.matrix(weights) && !nrow(weights) && ncol(weights) && is.null(request[["measurement_count"]])) {
    # JSON cannot say how wide a matrix of no rows is.
    request$measurement_count <- ncol(weights) - any(request[["layout"]] %in% c("miss_first", "miss_last"))
  }
  # httr's encode = "json" drops empty fields. jsonlite keeps four decimals by default, and 15 digits with NA.
  body <- jsonlite::toJSON(request, digits = NA, auto_unbox = TRUE, null = "null", na = "string")
  authorization <- if (nzchar(key)) httr::add_headers(Authorization = paste("Bearer", key))
  response <- httr::POST(paste0(url, route), authorization, httr::content_type_json(), body = body)
  answer <- jsonlite::fromJSON(httr::content(response, "text", encoding = "UTF-8"))
  if (httr::http_error(response)) stop(errorCondition(answer$detail, class = paste0("assocd_", answer$code)))
  answer
}
