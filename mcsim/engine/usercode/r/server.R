# The program of an R process that mcsim starts. It loads one file of the user's, and calls that
# file's functions on request. process.py is the other end.
#
# A message is a named list in R's binary format, after its length in bytes. Python sends a request
# with a `command`, and R sends one reply. Before the reply, R reports each file that the user's
# code opens, and Python answers with the path that R is to open in its place.
#
# This file runs in an environment of its own, since the global one belongs to the user's code.

if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", "C.UTF-8"))
pipes <- strsplit(Sys.getenv("MCSIM_R_PIPES"), " ")[[1]]
requests <- file(pipes[1], "rb", raw = TRUE)
replies <- file(pipes[2], "wb", raw = TRUE)
own_pid <- Sys.getpid()

send <- function(message) {
  bytes <- serialize(message, NULL, xdr = FALSE, version = 2)
  writeBin(as.double(length(bytes)), replies)
  writeBin(bytes, replies)
  flush(replies)
}

receive <- function() {
  size <- readBin(requests, "double")
  if (length(size) == 0) quit(save = "no")  # Python has gone
  unserialize(readBin(requests, "raw", size))
}

# Files

# Report a file to Python, and return the path to open. R's own files are not reported.
path_to_open <- function(path, mode) {
  is_file <- is.character(path) && length(path) == 1 && !is.na(path) &&
    !grepl("^$|^stdin$|^clipboard|^[a-z]+://", path)
  if (!is_file || Sys.getpid() != own_pid) return(path)  # a forked child must leave the pipes alone
  path <- path.expand(path)
  if (any(startsWith(path, paste0(c(.libPaths(), R.home(), tempdir()), "/")))) return(path)
  send(list(opens = enc2utf8(path), folder = enc2utf8(getwd()), writes = grepl("[wa]", mode)))
  receive()$path
}

# source(), read.csv(), readRDS(), load() and most other readers go through these two functions.
for (name in c("file", "gzfile")) local({
  original <- get(name, baseenv())
  unlockBinding(name, baseenv())
  assign(name, envir = baseenv(), function(description = "", open = "", ...) {
    original(path_to_open(description, open), open, ...)
  })
  lockBinding(name, baseenv())
})

# Values

# Reduce a value to vectors and lists, with only the attributes that values.py reads.
plain <- function(x) {
  if (is.null(x)) return(NULL)
  if (inherits(x, "Matrix")) x <- Matrix::as.matrix(x)
  if (inherits(x, c("Date", "POSIXt"))) {
    return(structure(as.double(as.POSIXct(x)), kind = "time"))
  }
  kept <- list(names = names(x), dim = attr(x, "dim"), dimnames = attr(x, "dimnames"))
  if (is.factor(x)) {
    kept <- c(kept, list(kind = "factor", categories = enc2utf8(levels(x))))
    x <- as.character(x)
  } else if (is.data.frame(x)) {
    rows <- attr(x, "row.names")
    kept <- c(kept, list(kind = "table", rows = if (is.character(rows)) enc2utf8(rows)))
  }
  if (is.list(x)) {
    x <- lapply(unclass(x), plain)
  } else if (is.character(x)) {
    x <- enc2utf8(unclass(x))
  } else if (!typeof(x) %in% c("logical", "integer", "double")) {
    return(structure(class(x)[1], kind = "unconvertible"))
  }
  attributes(x) <- Filter(Negate(is.null), kept)
  x
}

# Return an argument's default if it is a constant, and otherwise something unconvertible.
plain_default <- function(name, arguments, code) {
  default <- arguments[[name]]
  constants <- c("c", "list", "-", "+", "*", "/", "^", ":", "(", "T", "F", "pi", ls(globalenv()))
  words <- all.names(default)
  calls_own_code <- any(vapply(mget(words, globalenv(), ifnotfound = NA), is.function, NA))
  if (!all(words %in% setdiff(constants, names(arguments))) || calls_own_code) {
    return(plain(default))
  }
  value <- tryCatch(eval(default, globalenv()), error = function(error) default)
  # With match.arg(), the default lists the choices, and the first holds.
  plain(if (grepl(paste0("match.arg(", name, ")"), code, fixed = TRUE)) value[1] else value)
}

# Python sends back the values that only R can read as the bytes that R has made of them.
restore <- function(x) {
  if (is.raw(x)) unserialize(x) else if (is.list(x) && !is.object(x)) lapply(x, restore) else x
}

# Commands

load_file <- function(request) {
  suppressPackageStartupMessages(source(request$path))
  list(kind = get(".Random.seed", globalenv())[1])
}

describe <- function(request) {
  found <- get0(request$name, globalenv(), mode = "function")
  if (is.null(found)) {
    objects <- as.list(globalenv())
    return(list(functions = as.character(names(Filter(is.function, objects)))))
  }
  arguments <- as.list(formals(args(found)))
  code <- paste(deparse(body(found)), collapse = " ")
  is_empty <- vapply(arguments, function(value) identical(value, quote(expr = )), NA)
  # An argument without a default is optional all the same if the function tests for that.
  is_tested <- vapply(sprintf("missing(%s)", names(arguments)), grepl, NA, code, fixed = TRUE)
  arguments[is_empty & is_tested] <- list(quote(missing()))
  optional <- names(arguments)[!is_empty | is_tested]
  list(
    arguments = as.character(names(arguments)),
    defaults = sapply(as.character(optional), plain_default, arguments, code, simplify = FALSE)
  )
}

call_function <- function(request) {
  data <- restore(request$data)
  # The call holds variables and not their values, which R would write into its error messages.
  data_names <- make.unique(c(names(request$arguments), rep("data", length(data))))
  names(data) <- utils::tail(data_names, length(data))
  variables <- list2env(c(data, restore(request$arguments)), parent = globalenv())
  symbols <- c(lapply(names(data), as.name), sapply(names(request$arguments), as.name))
  value <- eval(as.call(c(as.name(request$name), symbols)), variables)
  if (inherits(value, "try-error")) stop(attr(value, "condition"))
  list(value = plain(value), exact = if (length(data) == 0) serialize(value, NULL, xdr = FALSE))
}

# Serialize each element of a list that Python could not send back exactly.
split_list <- function(request) {
  list(parts = lapply(as.list(unserialize(request$exact)), function(x) {
    is_simple <- typeof(x) %in% c("double", "character", "logical") && is.null(attributes(x))
    if (!is_simple || anyNA(x)) serialize(x, NULL, xdr = FALSE)
  }))
}

# Split code into its top-level statements, for changes.py.
statements <- function(request) {
  is_call_of <- function(x, names) is.call(x) && is.name(x[[1]]) && as.character(x[[1]]) %in% names
  list(statements = lapply(parse(text = request$code, keep.source = FALSE), function(statement) {
    defines_function <- is_call_of(statement, c("<-", "=")) && is.name(statement[[2]]) &&
      is_call_of(statement[[3]], "function")
    name <- if (defines_function) as.character(statement[[2]]) else ""
    body <- if (defines_function) statement[[3]] else statement
    control <- c("keepInteger", "keepNA", "hexNumeric")
    c(name, enc2utf8(paste(deparse(body, width.cutoff = 500, control = control), collapse = "\n")))
  }))
}

commands <- list(
  load = load_file, describe = describe, call = call_function, split = split_list,
  parse = statements
)

# Errors and warnings

describe_condition <- function(condition) {
  call <- conditionCall(condition)
  caller <- if (is.call(call)) deparse(call[[1]], nlines = 1) else ""
  is_helpful <- grepl("^[[:alpha:]][[:alnum:]._:]*$", caller) && !caller %in% c("eval", "source")
  text <- trimws(paste(conditionMessage(condition), collapse = " "))
  enc2utf8(if (is_helpful) paste0("in ", caller, "(): ", text) else text)
}

# Return the calls that were under way in the user's code, from the outermost.
users_calls <- function(calls) {
  lines <- vapply(calls, function(call) substr(deparse(call, nlines = 1), 1, 100), "")
  first <- max(grep("^eval\\((as.call|ei, envir)", lines), 0) + 1
  is_handler <- grepl("^(\\.handleSimpleError|h\\(simpleError|\\(function \\(error\\))", lines)
  is_users <- first > 1 & seq_along(lines) >= first & !is_handler
  enc2utf8(utils::head(lines[is_users], 20))
}

answer <- function(request) {
  if (!is.null(request$seed)) {
    set.seed(request$seed)  # this discards a normal variate that is kept outside the state
    if (!is.null(request$state)) assign(".Random.seed", request$state, globalenv())
  }
  warnings <- character()
  calls <- character()
  note_warning <- function(warning) {
    # With options(warn = 2), R turns the warning into an error.
    if (request$command == "call" && getOption("warn") < 2) {
      if (getOption("warn") >= 0) warnings <<- union(warnings, describe_condition(warning))
      tryInvokeRestart("muffleWarning")
    }
  }
  note_calls <- function(error) calls <<- users_calls(sys.calls())
  as_reply <- function(error) list(error = describe_condition(error), calls = calls)
  command <- commands[[request$command]]
  reply <- tryCatch(
    withCallingHandlers(command(request), warning = note_warning, error = note_calls),
    error = as_reply
  )
  c(reply, list(warnings = warnings))
}

versions <- function(packages) {
  r_version <- as.character(getRversion())
  numbers <- vapply(packages, function(name) unname(getNamespaceVersion(name)), "")
  names(numbers) <- paste0("R:", packages)
  c(R = r_version, numbers[numbers != r_version])  # this leaves out the packages that are part of R
}

options(warn = 1)  # print the warnings of loading at once
package_count <- 0
repeat {
  reply <- answer(receive())
  packages <- loadedNamespaces()
  if (length(packages) != package_count) reply$versions <- versions(packages)
  package_count <- length(packages)
  flush(stdout())
  send(reply)
}
