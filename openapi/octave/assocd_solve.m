function answer = assocd_solve(url, request, key)
  % Solve a request, given as a struct, on the assocd server at url. Needs curl.
  % One with scans is a request for tracks, and any other for marginals.
  %
  % Octave 7.3's webwrite sends an empty body, and its jsonencode writes numbers up to 2.2e-16 as 0, so neither is used.
  if nargin < 3
    key = getenv("ASSOCD_API_KEY");
  end
  route = merge(isfield(request, "scans"), "/v1/tracks", "/v1/marginals");
  % curl reads its settings from standard input, which keeps the key out of the process list and the shell.
  settings = {["url = " quoted([url route])]};
  if !isempty(key)
    settings{end + 1} = ["header = " quoted(["Authorization: Bearer " key])];
  end
  [body, reply] = deal(tempname(), tempname());
  unwind_protect
    file = fopen(body, "w");
    fputs(file, encode(with_counts(request)));
    fclose(file);
    settings(end + (1:2)) = {["data-binary = " quoted(["@" body])], ["output = " quoted(reply)]};
    curl = popen("curl --silent --show-error --config -", "w");
    fprintf(curl, "%s\n", settings{:});
    pclose(curl);
    if !exist(reply, "file")
      error("assocd:transport_error", "no answer from %s", url);
    end
    answer = jsondecode(fileread(reply));
  unwind_protect_cleanup
    [~] = unlink(body);
    [~] = unlink(reply);
  end_unwind_protect
  if isfield(answer, "code")
    error(["assocd:" answer.code], "%s", answer.detail);
  end
end

function request = with_counts(request)
  % JSON keeps neither the shape of an empty matrix, nor which entries of a sparse one are stored.
  if !isfield(request, "weights") || !isnumeric(request.weights)
    return;
  end
  given = @(name, words) isfield(request, name) && any(strcmp(request.(name), words));
  if issparse(request.weights) && given("scale", {"log", "cost"})
    error("assocd:invalid_problem", "on this scale 0 is a pair; send sparse weights as edges, from find(weights)");
  end
  [height, width] = size(request.weights);
  if height && !width && !isfield(request, "track_count")
    request.track_count = height;
  elseif width && !height && !isfield(request, "measurement_count")
    request.measurement_count = width - given("layout", {"miss_first", "miss_last"});
  end
end

function text = quoted(text)
  text = ['"' regexprep(text, '(["\\])', '\\$1') '"'];
end

function pattern = format_of(numbers)
  % A double would round a 64-bit integer.
  pattern = merge(isinteger(numbers), "%d", "%.17g");
end

function text = encode(value)
  % Every digit, infinities as they are, and each matrix as a list of rows, even where it has only one.
  if isstruct(value) && !isscalar(value)
    text = encode(num2cell(value));
  elseif iscell(value)
    text = ["[" strjoin(cellfun(@encode_cell, value(:)', "UniformOutput", false), ",") "]"];
  elseif isstruct(value)
    entry = @(name) [jsonencode(name) ":" encode(value.(name))];
    text = ["{" strjoin(cellfun(entry, fieldnames(value)', "UniformOutput", false), ",") "}"];
  elseif !isnumeric(value)
    text = jsonencode(value);
  elseif isscalar(value)
    text = sprintf(format_of(value), value);
  elseif isempty(value)
    text = "[]";
  else
    pattern = format_of(value);
    for count = fliplr(size(value))
      pattern = ["[" repmat([pattern ","], 1, count - 1) pattern "]"];
    end
    text = sprintf(pattern, permute(full(value), ndims(value):-1:1));
  end
end

function text = encode_cell(value)
  % Within a cell array, a row or a column is a flat list.
  if isnumeric(value) && isvector(value) && numel(value) > 1
    text = ["[" sprintf([format_of(value) ","], full(value))(1:end - 1) "]"];
  else
    text = encode(value);
  end
end
