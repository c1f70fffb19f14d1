//! The syntax of `${NAME}`, `${NAME:-default}`, `${file:PATH}` and `$$`.
//!
//! A text is parsed whole before anything is looked up, so what is put in is never read as syntax.
//! This module imports nothing of the daemon, since the fuzzer builds it too.

/// How deep references may be nested in defaults and paths.
const MAX_DEPTH: usize = 8;

// No error repeats the text, which may be a password with a `${` in it.
const UNCLOSED: &str = "a `${` has no `}`; write `$$` for a dollar";
const MALFORMED: &str = "expected ${NAME}, ${NAME:-default} or ${file:PATH}; write `$$` for a dollar";
const TOO_DEEP: &str = "`${` is nested too deep; 8 levels are the most";

#[derive(Debug, PartialEq)]
pub enum Piece<'a> {
    Text(&'a str),
    Variable { name: &'a str, default: Option<Vec<Piece<'a>>> },
    File { path: Vec<Piece<'a>> },
}

pub fn parse(mut text: &str) -> Result<Vec<Piece<'_>>, &'static str> {
    pieces(&mut text, 0)
}

/// Takes pieces off `rest`: all of them, or within a reference those up to its `}`, and that too.
fn pieces<'a>(rest: &mut &'a str, depth: usize) -> Result<Vec<Piece<'a>>, &'static str> {
    let mut pieces = Vec::new();
    // A default may have braces of its own, as in `${LOG:-/var/log/{tag}.log}`.
    let mut open_braces = 0_usize;
    while !rest.is_empty() {
        if skip(rest, "$$") {
            pieces.push(Piece::Text("$"));
        } else if skip(rest, "${") {
            pieces.push(reference(rest, depth + 1)?);
        } else if depth > 0 && open_braces == 0 && skip(rest, "}") {
            return Ok(pieces);
        } else {
            match rest.as_bytes()[0] {
                b'{' => open_braces += 1,
                b'}' => open_braces = open_braces.saturating_sub(1),
                _ => {}
            }
            let next = rest.bytes().skip(1).position(|byte| b"${}".contains(&byte));
            pieces.push(Piece::Text(take(rest, next.map_or(rest.len(), |next| next + 1))));
        }
    }
    if depth == 0 { Ok(pieces) } else { Err(UNCLOSED) }
}

/// Takes what follows a `${`.
fn reference<'a>(rest: &mut &'a str, depth: usize) -> Result<Piece<'a>, &'static str> {
    if depth > MAX_DEPTH {
        return Err(TOO_DEEP);
    }
    if skip(rest, "file:") {
        let path = pieces(rest, depth)?;
        return if path.is_empty() { Err(MALFORMED) } else { Ok(Piece::File { path }) };
    }
    let name = take(rest, rest.bytes().take_while(|&byte| byte.is_ascii_alphanumeric() || byte == b'_').count());
    if rest.is_empty() {
        Err(UNCLOSED)
    } else if !name.starts_with(|first: char| !first.is_ascii_digit()) {
        Err(MALFORMED)
    } else if skip(rest, "}") {
        Ok(Piece::Variable { name, default: None })
    } else if skip(rest, ":-") {
        Ok(Piece::Variable { name, default: Some(pieces(rest, depth)?) })
    } else {
        Err(MALFORMED)
    }
}

fn take<'a>(rest: &mut &'a str, len: usize) -> &'a str {
    let taken;
    (taken, *rest) = rest.split_at(len);
    taken
}

/// Takes `prefix` off `rest`, and tells whether it was there.
fn skip(rest: &mut &str, prefix: &str) -> bool {
    rest.strip_prefix(prefix).map(|after| *rest = after).is_some()
}
