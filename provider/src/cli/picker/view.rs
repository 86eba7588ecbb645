//! Draws the picker. Everything fits 80 by 24, and more rows go to the lists and texts.

use ratatui::{
    Frame,
    layout::{Constraint, Layout, Rect},
    style::{Modifier, Style},
    text::Line,
    widgets::Paragraph,
};
use softprov_core::diagnostic::{counted, printable};

use super::state::{Cursor, Mode, Page, Pane, Picker};

const STRONG: Style = Style::new().add_modifier(Modifier::BOLD);
const CHOSEN: Style = Style::new().add_modifier(Modifier::REVERSED);

pub fn draw(frame: &mut Frame, picker: &mut Picker) {
    let rows =
        [Constraint::Fill(1), Constraint::Length(1), Constraint::Length(1), Constraint::Length(1)];
    let [body, status, first_hints, last_hints] = Layout::vertical(rows).areas(frame.area());
    if let Mode::Reading { page, first_line } = picker.mode {
        draw_page(frame, body, picker, page, first_line);
    } else {
        draw_overview(frame, body, picker);
    }

    frame.render_widget(Line::styled(printable(&picker.status()), STRONG), status);
    let [first, last] = picker.hints().map(|text| Line::raw(printable(&text)));
    let mut hidden_columns = 0;
    if matches!(picker.mode, Mode::Searching | Mode::TypingDirectory(_)) {
        // The end of a long text, where the user is typing, stays in sight.
        let width = u16::try_from(first.width()).unwrap_or(u16::MAX);
        let column = width.min(first_hints.width.saturating_sub(1));
        hidden_columns = width - column;
        frame.set_cursor_position((first_hints.x + column, first_hints.y));
    }
    frame.render_widget(Paragraph::new(first).scroll((0, hidden_columns)), first_hints);
    frame.render_widget(last, last_hints);
}

fn draw_overview(frame: &mut Frame, area: Rect, picker: &mut Picker) {
    let [lists, about, path, commands] =
        Layout::vertical([9, 5, 3, 4].map(Constraint::Fill)).areas(area);
    let [keys, file] = Layout::horizontal([3, 2].map(Constraint::Fill)).spacing(2).areas(lists);

    let search = if picker.search.is_empty() {
        String::new()
    } else {
        format!(" with \"{}\"", picker.search)
    };
    let title = format!("{}{search} (* yours, + included)", counted(picker.matches.len(), "key"));
    let keys = draw_heading(frame, keys, &title);
    picker.page_height = keys.height.max(1).into();
    let shown = scroll(&mut picker.in_keys, keys);
    let rows = picker.matches.iter().skip(shown).map(|name| picker.key_row(name));
    draw_list(frame, keys, rows, &picker.in_keys, picker.pane == Pane::Keys);

    let changed = if picker.draft.is_changed() { "(not saved) " } else { "" };
    let file = draw_heading(frame, file, &format!("{changed}{}", picker.draft.title()));
    let shown = scroll(&mut picker.in_file, file);
    let rows = picker.draft.file.items().skip(shown).map(|item| item.replace('\t', " "));
    draw_list(frame, file, rows, &picker.in_file, picker.pane == Pane::File);

    draw_excerpt(frame, about, "About", 'i', &picker.about());
    draw_excerpt(frame, path, "PATH becomes (+ is new)", 'p', &[picker.path().join(" ")]);
    draw_excerpt(frame, commands, "Commands that change", 'p', &picker.commands());
}

fn draw_page(frame: &mut Frame, area: Rect, picker: &mut Picker, page: Page, first_line: usize) {
    let (title, text) = match page {
        Page::About => ("About", picker.about()),
        Page::Outlook => ("If you save", picker.whole_outlook()),
    };
    let lines = wrapped(&text, area.width);
    picker.page_height = area.height.saturating_sub(1).max(1).into();
    let first_line = first_line.min(lines.len().saturating_sub(picker.page_height));
    picker.mode = Mode::Reading { page, first_line };
    let more = if first_line + picker.page_height < lines.len() { " (more below)" } else { "" };
    let area = draw_heading(frame, area, &format!("{title}{more}"));
    for (line, row) in lines.into_iter().skip(first_line).zip(area.rows()) {
        frame.render_widget(line, row);
    }
}

/// Draws as much of a text as fits. If that is not all, the heading names the key that shows it.
fn draw_excerpt(frame: &mut Frame, area: Rect, title: &str, key: char, text: &[String]) {
    let lines = wrapped(text, area.width);
    let is_cut = lines.len() >= area.height.into();
    let title = if is_cut { format!("{title}: press {key} for all") } else { title.into() };
    let area = draw_heading(frame, area, &title);
    for (line, row) in lines.into_iter().zip(area.rows()) {
        frame.render_widget(line, row);
    }
}

/// Draws a title on a rule, and returns the area below it.
fn draw_heading(frame: &mut Frame, area: Rect, title: &str) -> Rect {
    let [heading, rest] =
        Layout::vertical([Constraint::Length(1), Constraint::Fill(1)]).areas(area);
    let rule = "-".repeat(area.width.into());
    frame.render_widget(Line::styled(format!("-- {} {rule}", printable(title)), STRONG), heading);
    rest
}

/// Scrolls a list just enough to show its chosen row, and returns the first row that is shown.
fn scroll(cursor: &mut Cursor, area: Rect) -> usize {
    let earliest = cursor.row.saturating_sub(area.height.saturating_sub(1).into());
    cursor.first_shown = cursor.first_shown.clamp(earliest, cursor.row);
    cursor.first_shown
}

/// `rows` start with the first that is shown, and only those that fit are made.
fn draw_list(
    frame: &mut Frame,
    area: Rect,
    rows: impl Iterator<Item = String>,
    cursor: &Cursor,
    has_focus: bool,
) {
    for ((place, text), number) in area.rows().zip(rows).zip(cursor.first_shown..) {
        let line = if has_focus && number == cursor.row {
            Line::styled(format!("> {}", printable(&text)), CHOSEN)
        } else {
            Line::raw(format!("  {}", printable(&text)))
        };
        frame.render_widget(line, place);
    }
}

/// Breaks lines at spaces, and within a word only if that is wider than the screen.
fn wrapped(text: &[String], width: u16) -> Vec<String> {
    let is_too_wide = |line: &str| Line::raw(line.trim_end()).width() > width.into();
    let mut lines = Vec::new();
    for paragraph in text {
        let mut line = String::new();
        for word in printable(paragraph).split_inclusive(' ') {
            if !line.trim().is_empty() && is_too_wide(&format!("{line}{word}")) {
                lines.push(std::mem::take(&mut line));
            }
            for letter in word.chars() {
                line.push(letter);
                if line.len() > width.into() && is_too_wide(&line) {
                    line.pop();
                    lines.push(std::mem::replace(&mut line, letter.into()));
                }
            }
        }
        lines.push(line);
    }
    lines
}

#[test]
fn text_is_wrapped_at_spaces_by_its_width_on_the_screen() {
    let text = ["one two three", "", "/a/long/path", "日本語日本語", "\u{1b}[2J"].map(String::from);
    assert_eq!(
        wrapped(&text, 9),
        ["one two ", "three", "", "/a/long/p", "ath", "日本語日", "本語", "\\u{1b}[2J"]
    );
}
