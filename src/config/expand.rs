//! `${NAME}` in config strings.

/// Replaces each `${NAME}` with its value. `$${` gives a literal `${`. Values are not expanded again.
pub(super) fn expand(text: &str, lookup: &dyn Fn(&str) -> Option<String>) -> Result<String, String> {
    let mut expanded = String::new();
    let mut unset = Vec::new();
    let mut rest = text;
    while let Some((before, after)) = rest.split_once("${") {
        if let Some(before) = before.strip_suffix('$') {
            expanded.extend([before, "${"]);
            rest = after;
            continue;
        }
        // What follows a stray `${` may be part of a secret, so it is not quoted.
        let (name, after) = after
            .split_once('}')
            .filter(|(name, _)| is_name(name))
            .ok_or("has a `${` that does not start a ${NAME}; write `$${` for the characters themselves")?;
        expanded.push_str(before);
        match lookup(name) {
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

fn is_name(name: &str) -> bool {
    name.starts_with(|c: char| !c.is_ascii_digit())
        && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn variables_expand_once_and_mistakes_are_named() {
        let lookup = |name: &str| (name == "A").then(|| "${B}".to_owned());
        assert_eq!(expand("x${A}y$z$${A}", &lookup).unwrap(), "x${B}y$z${A}");
        assert!(expand("${B}${C}", &lookup).unwrap_err().contains("B and C"));
        for stray in ["${", "${}", "${1}", "hunter${2 two}"] {
            let error = expand(stray, &lookup).unwrap_err();
            assert!(error.contains("$${") && !error.contains("two"), "{error}");
        }
    }
}
