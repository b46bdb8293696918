//! Rewrites an expression in the syntax of Go's `regexp` for the `regex` crate.
//!
//! The two look alike, and give different meanings to the same text. In Go, `\w` and `\b` are ASCII,
//! `[`, `&&` and a stray `-` are plain characters in a class, and so is a `{` that starts no count.
//! So every literal is written out as a number, and whatever Go refuses is refused here too.

use std::fmt::Write;

const MAX_COUNT: u32 = 1000;

/// The names that can stand in `[:name:]`.
const ASCII_CLASSES: [&str; 14] = [
    "alnum", "alpha", "ascii", "blank", "cntrl", "digit", "graph", "lower", "print", "punct",
    "space", "upper", "word", "xdigit",
];

/// Returns the same expression for the `regex` crate, or what is wrong with it.
pub(super) fn translate(expression: &str) -> Result<String, String> {
    let mut translator = Translator { rest: expression, out: String::new() };
    translator.run()?;
    Ok(translator.out)
}

struct Translator<'a> {
    rest: &'a str,
    out: String,
}

/// What a character or an escape stands for, inside a class or outside.
enum Atom {
    Char(char),
    /// In the syntax of `regex`.
    Class(String),
}

impl<'a> Translator<'a> {
    fn run(&mut self) -> Result<(), String> {
        let mut was_repetition: bool = false;
        while !self.rest.is_empty() {
            let repetition: Option<&str> = self.repetition()?;
            match repetition {
                Some(_) if was_repetition => return Err("it repeats a repetition".to_owned()),
                Some(text) => self.out.push_str(text),
                None => self.item()?,
            }
            was_repetition = repetition.is_some();
        }
        Ok(())
    }

    fn eat(&mut self, prefix: &str) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn next(&mut self) -> Result<char, String> {
        let next: char = self.rest.chars().next().ok_or("it ends too early")?;
        self.rest = &self.rest[next.len_utf8()..];
        Ok(next)
    }

    /// Takes the text up to `end`, and that too.
    fn until(&mut self, end: &str) -> Result<&'a str, String> {
        let (text, rest) = self.rest.split_once(end).ok_or(format!("it lacks a `{end}`"))?;
        self.rest = rest;
        Ok(text)
    }

    /// Takes `*`, `+`, `?` or a count in braces, with the `?` that makes it lazy.
    fn repetition(&mut self) -> Result<Option<&'a str>, String> {
        let start: &str = self.rest;
        let count = |text: &str| {
            let is_plain: bool = text.bytes().all(|byte| byte.is_ascii_digit())
                && !(text.is_empty() || (text.len() > 1 && text.starts_with('0')));
            is_plain.then(|| text.parse().unwrap_or(u32::MAX))
        };
        let braces = start.strip_prefix('{').and_then(|rest| rest.split_once('}'));
        let highest: Option<u32> = braces.and_then(|(text, _)| match text.split_once(',') {
            None => count(text),
            Some((least, "")) => count(least),
            Some((least, most)) => count(least).and(count(most)),
        });
        match highest {
            Some(0..=MAX_COUNT) => drop(self.until("}")?),
            Some(_) => return Err(format!("it repeats over {MAX_COUNT} times")),
            None if self.eat("*") || self.eat("+") || self.eat("?") => {}
            None => return Ok(None),
        }
        self.eat("?");
        Ok(Some(&start[..start.len() - self.rest.len()]))
    }

    fn item(&mut self) -> Result<(), String> {
        let anchors = [(r"\A", r"\A"), (r"\z", r"\z"), (r"\b", r"(?-u:\b)"), (r"\B", r"(?-u:\B)")];
        if let Some((_, anchor)) = anchors.into_iter().find(|(text, _)| self.eat(text)) {
            self.out.push_str(anchor);
        } else if self.eat(r"\Q") {
            let text: &str = self.until(r"\E").unwrap_or_else(|_| std::mem::take(&mut self.rest));
            text.chars().for_each(|it| self.push(Atom::Char(it)));
        } else if self.eat("(?") {
            self.group()?;
        } else if self.eat("[") {
            self.class()?;
        } else if self.rest.starts_with(['(', ')', '|', '^', '$', '.']) {
            let operator: char = self.next()?;
            self.out.push(operator);
        } else {
            let atom: Atom = self.atom()?;
            self.push(atom);
        }
        Ok(())
    }

    /// Takes what follows `(?`, which is a name or flags.
    fn group(&mut self) -> Result<(), String> {
        if self.eat("P<") || self.eat("<") {
            let name: &str = self.until(">")?;
            if name.is_empty() || !name.bytes().all(|it| it == b'_' || it.is_ascii_alphanumeric()) {
                return Err(format!("{name:?} cannot be a group's name"));
            }
            self.out.push('(');
            return Ok(());
        }
        let rest: &str = self.rest.trim_start_matches(['i', 'm', 's', 'U', '-']);
        if !rest.starts_with([':', ')']) {
            return Err("a group has an unknown flag or kind".to_owned());
        }
        let (flags, rest) = self.rest.split_at(self.rest.len() - rest.len() + 1);
        self.out.extend(["(?", flags]);
        self.rest = rest;
        Ok(())
    }

    /// Takes what follows `[`.
    fn class(&mut self) -> Result<(), String> {
        let opening: &str = if self.eat("^") { "[^" } else { "[" };
        self.out.push_str(opening);
        loop {
            if self.rest.starts_with("[:") && self.rest[2..].contains(":]") {
                let name: &str = self.until(":]")?;
                if !ASCII_CLASSES.contains(&name[2..].strip_prefix('^').unwrap_or(&name[2..])) {
                    return Err(format!("{name}:] is not a class"));
                }
                self.out.extend([name, ":]"]);
            } else {
                self.class_item()?;
            }
            if self.eat("]") {
                self.out.push(']');
                return Ok(());
            }
        }
    }

    fn class_item(&mut self) -> Result<(), String> {
        let first: Atom = self.atom()?;
        let is_range: bool =
            matches!(first, Atom::Char(_)) && !self.rest.starts_with("-]") && self.eat("-");
        self.push(first);
        if is_range {
            let last @ Atom::Char(_) = self.atom()? else {
                return Err("a range ends in a class".to_owned());
            };
            self.out.push('-');
            self.push(last);
        }
        Ok(())
    }

    fn atom(&mut self) -> Result<Atom, String> {
        if !self.eat("\\") {
            return self.next().map(Atom::Char);
        }
        let (escape, letter): (&str, char) = (self.rest, self.next()?);
        let ascii = |members: &str| {
            let not: &str = if letter.is_ascii_uppercase() { "^" } else { "" };
            Ok(Atom::Class(format!("[{not}{members}]")))
        };
        let octal_len: usize =
            escape.bytes().take(3).take_while(|it| (b'0'..=b'7').contains(it)).count();
        match letter {
            'd' | 'D' => ascii("0-9"),
            's' | 'S' => ascii(r"\t\n\f\r "),
            'w' | 'W' => ascii("0-9A-Za-z_"),
            'p' | 'P' => self.unicode_class(letter == 'P'),
            'a' => Ok(Atom::Char('\x07')),
            'f' => Ok(Atom::Char('\x0c')),
            'n' => Ok(Atom::Char('\n')),
            'r' => Ok(Atom::Char('\r')),
            't' => Ok(Atom::Char('\t')),
            'v' => Ok(Atom::Char('\x0b')),
            'x' if self.eat("{") => coded(self.until("}")?, 16),
            'x' => coded(&String::from_iter([self.next()?, self.next()?]), 16),
            // One digit from 1 to 7 would be a back-reference.
            '0'..='7' if letter == '0' || octal_len > 1 => {
                self.rest = &escape[octal_len..];
                coded(&escape[..octal_len], 8)
            }
            _ if letter.is_ascii() && !letter.is_ascii_alphanumeric() => Ok(Atom::Char(letter)),
            _ => Err(format!("`\\{letter}` is no escape")),
        }
    }

    fn unicode_class(&mut self, is_negated: bool) -> Result<Atom, String> {
        let name: String =
            if self.eat("{") { self.until("}")?.into() } else { self.next()?.into() };
        let letter: char = if is_negated != name.starts_with('^') { 'P' } else { 'p' };
        Ok(Atom::Class(format!("\\{letter}{{{}}}", name.strip_prefix('^').unwrap_or(&name))))
    }

    fn push(&mut self, atom: Atom) {
        let _cannot_fail = match atom {
            Atom::Char(it) => write!(self.out, "\\x{{{:x}}}", u32::from(it)),
            Atom::Class(class) => self.out.write_str(&class),
        };
    }
}

fn coded(digits: &str, radix: u32) -> Result<Atom, String> {
    let code = u32::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+'));
    code.and_then(char::from_u32)
        .map(Atom::Char)
        .ok_or(format!("{digits:?} is no character's code"))
}
