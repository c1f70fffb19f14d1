//! Breaking a long line into indented rows. The terminal itself would go on in the first column.

use unicode_width::UnicodeWidthChar;

const INDENT: &str = "      ";

/// Appends `line`, broken at spaces where it can be. Its only control characters must be those of colours.
pub fn write_wrapped(line: &str, columns: usize, out: &mut Vec<u8>) {
    let indent = &INDENT[..INDENT.len().min(columns / 4).max(1)];
    let mut rest = line;
    let mut room = columns;
    while let Some((row, after)) = split_row(rest, room, columns.saturating_sub(indent.len())) {
        out.extend_from_slice(row.as_bytes());
        out.push(b'\n');
        out.extend_from_slice(indent.as_bytes());
        rest = after;
        room = columns.saturating_sub(indent.len());
    }
    out.extend_from_slice(rest.as_bytes());
}

/// Splits off a row of `room` columns and one character at least, unless all of `text` fits.
/// A word that would not fit `next_room` either is cut where the row ends.
fn split_row(text: &str, room: usize, next_room: usize) -> Option<(&str, &str)> {
    let end = fitting(text, room)?;
    if let Some(after) = text[end..].strip_prefix(' ') {
        return Some((&text[..end], after));
    }
    let at_space = text[..end].rsplit_once(' ').map(|(row, _)| (row, &text[row.len() + 1..]));
    let word_fits = |after: &str| fitting(after, next_room).is_none_or(|end| after.as_bytes()[..=end].contains(&b' '));
    Some(at_space.filter(|(_, after)| word_fits(after)).unwrap_or(text.split_at(end)))
}

/// How many bytes of `text` fit into `room` columns, if not all.
fn fitting(text: &str, room: usize) -> Option<usize> {
    let mut used = 0;
    let mut is_in_colour = false;
    for (at, character) in text.char_indices() {
        if is_in_colour || character == '\x1b' {
            is_in_colour = character != 'm';
            continue;
        }
        // Terminals disagree on some widths, so each character counts for the most that it may take.
        let width = character.width_cjk().unwrap_or(1).max(1);
        if used > 0 && used + width > room {
            return Some(at);
        }
        used += width;
    }
    None
}

#[cfg(test)]
mod tests {
    use unicode_width::UnicodeWidthStr;

    use super::*;

    fn wrapped(line: &str, columns: usize) -> String {
        let mut out = Vec::new();
        write_wrapped(line, columns, &mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn words_stay_whole_if_they_can_and_colours_take_no_room() {
        assert_eq!(wrapped("\x1b[31mone\x1b[0m two three", 8), "\x1b[31mone\x1b[0m two\n  three");
        assert_eq!(wrapped("one twotwotwo", 8), "one twot\n  wotwo");
        assert_eq!(wrapped("12345678", 8), "12345678");
    }

    #[test]
    fn every_row_fits_and_is_indented_and_only_spaces_are_lost() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..2000 {
            let characters = (0..random.usize(..200)).map(|_| random.choice([' ', 'a', 'm', '2', 'é', '語']).unwrap());
            let line = characters.collect::<String>();
            let columns = random.usize(1..40);
            let text = wrapped(&line, columns);
            assert!(text.lines().all(|row| row.width() <= columns.max(3)), "{columns}: {text}");
            assert!(text.lines().skip(1).all(|row| row.starts_with(' ')), "{text}");
            assert_eq!(text.replace([' ', '\n'], ""), line.replace(' ', ""));
        }
    }
}
