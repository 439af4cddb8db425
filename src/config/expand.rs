//! `${NAME}` and `${NAME:-default}` in config strings.

/// Replaces each `${NAME}` with its value. `$${` gives a literal `${`. Values are not expanded again.
///
/// `lookup` gets the name and the default, if there is one, and returns what to put in their place.
pub(super) fn expand(
    text: &str,
    mut lookup: impl FnMut(&str, Option<&str>) -> Option<String>,
) -> Result<String, String> {
    // What follows a stray `${` may be part of a secret, so it is not quoted.
    const STRAY: &str = "has a `${` that does not start a ${NAME} or a ${NAME:-default}; \
                         write `$${` for the characters themselves";
    let mut expanded = String::new();
    let mut unset = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        let (inside, after) = after.split_once('}').ok_or(STRAY)?;
        let (name, default) =
            inside.split_once(":-").map_or((inside, None), |(name, text)| (name, Some(text)));
        if !is_name(name) {
            return Err(STRAY.into());
        }
        if default.is_some_and(|default| default.contains("${")) {
            return Err("has a variable inside a default; a default must be plain text".into());
        }
        expanded.push_str(before);
        match lookup(name, default) {
            Some(value) => expanded.push_str(&value),
            None => unset.push(name),
        }
        rest = after;
    }
    if !unset.is_empty() {
        return Err(format!(
            "uses the environment variable {}, which is not set; set it, and restart a running server",
            unset.join(" and ")
        ));
    }
    Ok(expanded + rest)
}

/// The names of the variables that `text` uses.
pub(super) fn names_in(text: &str) -> Vec<String> {
    let mut names = Vec::new();
    let _ = expand(text, |name, _| {
        names.push(name.to_owned());
        Some(String::new())
    });
    names
}

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_once_and_mistakes_are_named() {
        let lookup = |name: &str, default: Option<&str>| {
            if name == "A" { Some("${B}") } else { default }.map(String::from)
        };
        assert_eq!(expand("x${A}y$z$${A}", lookup).unwrap(), "x${B}y$z${A}");
        assert_eq!(expand("${B:-http://a:1/:-}${C:-}", lookup).unwrap(), "http://a:1/:-");
        assert!(expand("${B}${C}", lookup).unwrap_err().contains("B and C"));
        assert!(expand("${B:-${A}}", lookup).unwrap_err().contains("plain text"));
        for stray in ["${", "${}", "${1}", "${:-two}", "hunter${2 two}"] {
            let error = expand(stray, lookup).unwrap_err();
            assert!(error.contains("$${") && !error.contains("two"), "{error}");
        }
    }
}
