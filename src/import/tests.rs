//! Tests of the reader and the plan together: from a file's bytes to the rows that would be written.

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use uuid::Uuid;

use super::plan::{BadRow, Plan};
use super::read::{Columns, ReadError, Record, value};

const A: &str = "5b1c0f6e-8a53-4c1d-9e07-3f2a6d4b7c10";
const B: &str = "c94e2a71-06bd-47f8-a3c5-81d0e9f6b224";
const SECRET: &str = "Zq7Secret";

/// What a file holds. Each list is in the order of the file.
struct Parsed {
    rows: Vec<Row>,
    exported: Vec<(u64, String)>,
    bad: Vec<BadRow>,
    repeated: u64,
    description: String,
    warnings: Vec<String>,
}

struct Row {
    line: u64,
    id: String,
    refresh_token: Option<String>,
}

/// Shows what a user would be told.
impl std::fmt::Debug for Parsed {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{:?} {} {:?}", self.bad, self.description, self.warnings)
    }
}

fn read(bytes: &[u8], columns: &Columns) -> Result<Parsed, ReadError> {
    let mut plan = Plan::new("")?;
    let mut exported = Vec::new();
    let summary = super::read::read(bytes, columns, &mut |line, record| {
        let Record::Exported(json) = record else { return plan.add(line, record) };
        exported.push((line, json.to_owned()));
        Ok(())
    })?;
    plan.finish()?;
    let mut rows = Vec::new();
    for entry in plan.entries.clone() {
        let refresh_token = plan.token(entry)?.map(|token| token.expose().to_owned());
        rows.push(Row { line: entry.line, id: entry.id.unwrap().to_string(), refresh_token });
    }
    rows.sort_by_key(|row| row.line);
    let description = summary.description;
    let warnings = summary.warnings;
    Ok(Parsed { rows, exported, bad: plan.bad.listed, repeated: plan.repeated, description, warnings })
}

/// Fills in `@A` and `@B`, the ids, and `@1` and `@2`, two tokens.
fn expand(template: &str) -> String {
    let token = |n| format!("OAUTH2.{}.{n}", SECRET.repeat(4));
    template.replace("@A", A).replace("@B", B).replace("@1", &token(1)).replace("@2", &token(2))
}

/// The flags are `ID,TOKEN`, and either may be left out.
fn parse(file: &str, flags: &str) -> Result<Parsed, ReadError> {
    let mut flags = flags.split(',').map(|flag| (!flag.is_empty()).then(|| flag.to_owned()));
    read(expand(file).as_bytes(), &Columns { id: flags.next().flatten(), token: flags.next().flatten() })
}

/// Each case is a file, its flags, and its rows as `LINE:ID=TOKEN`, then its bad rows as `LINE!`.
fn check(cases: &[(&str, &str, &str)]) {
    for (file, flags, expected) in cases {
        let parsed = parse(file, flags).unwrap_or_else(|error| panic!("{file:?}: {error}"));
        let show =
            |row: &Row| format!("{}:{}={}", row.line, row.id, row.refresh_token.as_deref().unwrap_or(""));
        let bad = parsed.bad.iter().map(|row| format!("{}!", row.line));
        let found: Vec<_> = parsed.rows.iter().map(show).chain(bad).collect();
        assert_eq!(found.join(" "), expand(expected), "{file:?}");
    }
}

#[test]
fn tables_are_read_as_tools_export_them() {
    check(&[
        ("instance_id,refresh_token\n@A,@1\n@B,NULL", "", "2:@A=@1 3:@B="),
        ("\u{feff}Refresh Token;Instance ID\r\n@1;@A\r\n\u{1a}", "", "2:@A=@1"),
        ("id\twix_instance_id\taccess_token\trefreshToken\n1\t@A\t@2\t@1\n", "", "2:@A=@1"),
        ("sep=^\ninstanceId^refreshToken\n@A^@1\n", "", "3:@A=@1"),
        ("Instance\n\"Q3, all\n# x\n\ninstanceId;refreshToken\n;\n@A;@1\n# end\n", "", "7:@A=@1"),
        ("instanceId,refreshToken\n@A,@1\nrefreshToken,instanceId\n@2,@B\n", "", "2:@A=@1 4:@B=@2"),
        ("instanceId,refreshToken,x\n@A,@1,x,y\n@B\n", "", "2:@A=@1 3:@B="),
        ("instanceId,name,refreshToken\n@A,x,@1,\n@B,y,,\n", "", "2:@A=@1 3:@B="),
        ("n, instanceId, refreshToken\n \"a, b\" , \"@A\" , @1\u{a0}\n", "", "2:@A=@1"),
        ("instanceId,refreshToken\n=\"@A\",'@1\n\"=\"\"@B\"\"\",'@2'\n", "", "2:@A=@1 3:@B=@2"),
        ("n,instanceId,refreshToken\n\"a\n\"\"b\"\"\",@A,@1\n\"Best\" Shoes,@B,@2", "", "2:@A=@1 4:@B=@2"),
        (" instance_id | refresh_token\n---+---\n @A | @1\n @B | \n(2 rows)\n", "", "3:@A=@1 4:@B="),
        ("+--+--+\n| a | b |\n+--+--+\n| @A | @1 |\n+--+--+\n1 row in set (0.00 sec)\n", "1,2", "4:@A=@1"),
        ("instanceId,originInstanceId,google_refresh_token,refresh_token\n@A,@B,@2,@1", "", "2:@A=@1"),
        ("instance_id,refresh_token\n", "", ""),
        ("```csv\ninstance_id,refresh_token\n@A,@1\n```\n", "", "3:@A=@1"),
    ]);
}

#[test]
fn flags_name_or_number_the_columns() {
    check(&[
        ("Site Key,token\n@A,@1\n", "site_key,TOKEN", "2:@A=@1"),
        ("@1;@A\n@2;@B\n", "2,1", "1:@A=@1 2:@B=@2"),
        ("{@A},@1\n", "1,2", "1:@A=@1"),
        ("Export 2024\ncol1,col2\n@A,@1\n", "1,2", "3:@A=@1"),
        ("site,refresh_token\n@A,@1\nnope,x\n", "1,", "2:@A=@1 3!"),
        ("oops,@2\n@A,@1\n", "1,2", "2:@A=@1 1!"),
        ("instance_id\n@A\n", ",none", "2:@A="),
        ("@A\n@B\n", "1,none", "1:@A= 2:@B="),
        (r#"[{"site":{"key":"@A"},"w":{"t":"@1"}}]"#, "site.key,w.t", "1:@A=@1"),
        (r#"[["@A","@1"]]"#, "1,2", "1:@A=@1"),
    ]);
}

#[test]
fn a_damaged_row_is_bad_and_costs_no_other() {
    check(&[
        ("instanceId,refreshToken\n@A,\"@1\n@B,@2\n", "", "3:@B=@2 2!"),
        ("instanceId,refreshToken\n\"@A\",\"@1\n\"@B\",\"@2\"\n", "", "3:@B=@2 2!"),
        ("instanceId,refreshToken,n\n@A,@1,\"big\n@B,@2,5\"\n", "", "3:@B=@2 2!"),
        ("instanceId,refreshToken\n\"@A\",\"@1\";;\n@B,@2\n", "", "3:@B=@2 2!"),
        ("instanceId,name,refreshToken\n@A,Acme,Inc,@1\n@B,x,@2\n", "", "3:@B=@2 2!"),
        ("instanceId,refreshToken\n@1,@A\n,@2\n@B,@2\n", "", "4:@B=@2 2! 3!"),
        ("@A,@1\ninstanceId,refreshToken\n@B,@2\n", "", "3:@B=@2 1!"),
        (
            "{\"instanceId\":\"@A\",\"refr\n\n{\"instanceId\":\"@B\",\"refreshToken\":\"@2\"}",
            "",
            "3:@B=@2 1!",
        ),
        (
            "[{\"instanceId\":\"@A\",\"refreshToken\":7},\n\"@1\",\n{\"instanceId\":\"@B\"}]",
            "",
            "3:@B= 1! 2!",
        ),
    ]);
}

#[test]
fn json_is_read_as_tools_export_it() {
    let record = r#"{"instanceId":"@A","refreshToken":"@1"}"#;
    for (wrapped, line) in [
        ("%", 1),
        ("[\n\n  %\n]", 3),
        ("{\"count\":1,\"errors\":[],\"result\":{\"installs\":[\n%]}}", 2),
        ("[{\"type\":\"header\"},\n{\"type\":\"table\",\"name\":\"t\",\"data\":[\n%]}]", 3),
        ("{\"-Nx1\":\n%}", 2),
        ("```json\n[%]\n```", 2),
        ("# exported\n%\n", 2),
    ] {
        check(&[(&wrapped.replace('%', record), "", &format!("{line}:@A=@1"))]);
    }
    check(&[
        ("{\n\"@A\":\"@1\",\n\"@B\":null}", "", "2:@A=@1 3:@B="),
        (r#"{"@A":{"accessToken":"@2","refreshToken":"@1"}}"#, "", "1:@A=@1"),
        (r#"{"accessTokens":{"@A":"@2"},"refreshTokens":{"@A":"@1"}}"#, "", "1:@A=@1"),
        (r#"{"instanceId":{"$uuid":"@A"},"tokens":{"access":"@2","refresh":"@1"}}"#, "", "1:@A=@1"),
        (
            r#"{"instanceId":{"$binary":{"base64":"WxwPbopTTB2eBz8qbUt8EA==","subType":"04"}}}"#,
            ",none",
            "1:@A=",
        ),
        (r#"{"Items":[{"instanceId":{"S":"@A"},"wix":{"M":{"refreshToken":{"S":"@1"}}}}]}"#, "", "1:@A=@1"),
        (r#"{"Item":{"instanceId":{"S":"@A"},"refreshToken":{"NULL":true}}}"#, "", "1:@A="),
        (
            "{\n\"instanceId\":\"@A\"\n}\n{\n\"instanceId\":\"@B\",\"refreshToken\":\"@2\"}",
            "",
            "1:@A= 4:@B=@2",
        ),
        (r#"{"Items":[],"Count":0}"#, "", ""),
        ("[]", "", ""),
    ]);
}

#[test]
fn exported_records_pass_through_unexamined() {
    let parsed = parse("{\"wixgate\":1, \"instance_id\":7}\n\n{\"wixgate\":\n{\"wixgate\":2}\n", "").unwrap();
    let expected = [(1, r#"{"wixgate":1, "instance_id":7}"#.to_owned()), (4, r#"{"wixgate":2}"#.to_owned())];
    assert_eq!(parsed.exported, expected);
    assert_eq!(parsed.bad.iter().map(|row| row.line).collect::<Vec<_>>(), [3]);
    assert!(parsed.rows.is_empty());
}

#[test]
fn ids_are_read_in_every_spelling() {
    let simple = A.replace('-', "");
    for spelling in [A.to_uppercase(), format!("{{{A}}}"), format!("{{{simple}}}"), simple] {
        assert_eq!(value::id(&spelling).unwrap().to_string(), A);
    }
    for wrong in [&A[1..], "", "NULL", &Uuid::nil().to_string(), &A.replace('c', "с")] {
        assert!(value::id(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn a_token_is_whole_visible_ascii_or_absent() {
    for null in ["", " ", "NULL", "\\N", "null", "None", "undefined", "(null)", "NaN"] {
        assert_eq!(value::token(null), Ok(None), "{null}");
    }
    let longest = "t".repeat(16 * 1024);
    assert_eq!(value::token(&longest), Ok(Some(longest.clone())));
    for wrong in ["ab...", "ab…", "ab****yz", "[REDACTED]", "xxxx", "#NAME?", "a b", "é", &(longest + "t")]
    {
        assert!(value::token(wrong).is_err(), "{wrong}");
    }
}

#[test]
fn a_legacy_code_page_spoils_only_the_cells_that_use_it() {
    let file = expand("name,instanceId,refreshToken\nCaf~,@A,@1\nx,@B,@2~\n");
    let bytes: Vec<_> = file.bytes().map(|byte| if byte == b'~' { 0xE9 } else { byte }).collect();
    let parsed = read(&bytes, &Columns::default()).unwrap();
    assert_eq!((parsed.rows.len(), parsed.bad[0].line), (1, 3));
}

#[test]
fn repeats_are_folded_unless_their_tokens_differ() {
    let agreeing = "instanceId,refreshToken\n@A,\n@B,@2\n@A,@1\n@A,@1\n@B,NULL\n";
    let differing = "instanceId,refreshToken\n@A,@1\n@B,@2\n@A,@2\n@A,@1\n";
    check(&[(agreeing, "", "3:@B=@2 4:@A=@1"), (differing, "", "3:@B=@2 2! 4! 5!")]);
    assert_eq!([agreeing, differing].map(|file| parse(file, "").unwrap().repeated), [3, 0]);
}

#[test]
fn the_description_names_the_format_and_the_columns() {
    for (file, flags, description) in [
        ("Instance ID,refresh_token\n", "", r#"CSV, ids in "Instance ID", tokens in "refresh_token""#),
        ("@A\t@1\n", "1,2", "TSV, ids in column 1, tokens in column 2"),
        (r#"{"@A":"@1"}"#, ",none", "JSON, ids in the keys, no tokens"),
    ] {
        assert_eq!(parse(file, flags).unwrap().description, description);
    }
}

#[test]
fn an_unreadable_file_names_the_cause_and_the_fix() {
    for (file, flags, expected) in [
        ("@A,@1\n", "", "no header needs numbers"),
        ("id,refresh_token\n@A,@1\n", "", "--id-column"),
        ("instance_id\n@A\n", "", "--token-column none"),
        ("instance_id,token,access_token\n@A,@1,@2\n", "", "--token-column"),
        ("instanceId,refreshToken\n@A,@1\ninstanceId,accessToken\n@B,@2\n", "", "--token-column"),
        ("instance_id,access_token\n@A,@1\n", ",access_token", "access tokens"),
        ("instance_id,access_token\n@A,@1\n", "1,2", "access tokens"),
        ("instance_id,refresh_token,wix_refresh_token\n", "", "choose one with --token-column"),
        ("@A,@1\n", "2,1", "that --id-column names"),
        ("@A,@1\n", "1,3", "that --token-column names"),
        ("@A,@1\n", "1,1", "share a column"),
        ("@A,@1\n", "0,1", "counted from 1"),
        (r#"[{"instanceId":"@A","accessToken":"@1"}]"#, "", "--token-column"),
        (r#"[{"id":"@A","refreshToken":"@1"}]"#, "", "--id-column"),
        ("{\"a\":[{\"instanceId\":1}],\n\"b\":[{\"instanceId\":1}]}", "", "lines 1 and 2"),
        (
            "[\n{\"instanceId\":\"@A\"},\n{\"refreshToken\":\"@1",
            "",
            "line 3, column 62: the JSON is cut short",
        ),
        ("[\n{\"refreshToken\":@1}]", "", "line 2, column 17: the JSON is not valid"),
        ("[{\"instanceId\":\"@A\"},\n]", "", "comma before a closing bracket"),
        ("[{\"name\":\"\u{fffd}\\\",\"instanceId\":\"@A\"}]", "", "UTF-8"),
        ("[{\"name\":\"\u{fffd}\\\u{fffd}\"}]", "", "UTF-8"),
        ("[{\"name\":\"\u{fffd}ʕ\\\u{fffd}\"}]", "", "UTF-8"),
        (" \n", "", "empty"),
        ("PK\x03\x04", "", "xlsx"),
        ("SQLite format 3\0", "", "SQLite"),
    ] {
        let message = parse(file, flags).unwrap_err().to_string();
        assert!(message.contains(expected) && !message.contains(SECRET), "{file:?}: {message}");
    }
    assert!(read(b"\x1F\x8B\x08", &Columns::default()).unwrap_err().to_string().contains("gzip"));
}

#[test]
fn quotes_and_json_escapes_in_other_columns_do_no_harm() {
    check(&[
        ("n,instanceId,refreshToken\n=\"a,b\",@A,@1\n5\" disk,@B,@2\n", "", "2:@A=@1 3:@B=@2"),
        ("n,m,instanceId,refreshToken\n\"a\n\nb\",\"c\nd\",@A,@1\nend,,@B,@2", "", "2:@A=@1 6:@B=@2"),
        (
            "n,instanceId,refreshToken\n\"x\",\"@A\",\"@1\n\"y\",\"@B\",\"@2\"\n\"z\",\"\",\"@1\n",
            "",
            "3:@B=@2 2! 4!",
        ),
        (r#"[{"n":"\ud83d","\ud83d":1e999,"instanceId":"@A","refreshToken":"@1"}]"#, "", "1:@A=@1"),
        ("[{\"instanceId\":\"@A\"}]\n[{\"instanceId\":\"@B\"}]\u{1a}", ",none", "1:@A= 2:@B="),
        ("```\ninstanceId\n@A\n```", ",none", "3:@A="),
    ]);
}

#[test]
fn a_wrapped_table_is_refused_but_a_row_without_an_id_is_only_bad() {
    for (rows, flags) in [
        ("@A | @1\n | rest\n", ""),
        ("@A | @1\n | r\n", "1,2"),
        ("@A | @1.\n |.rest\n", ""),
        ("@A | @1\n ; rest\n", ""),
        ("5b1c0f6e-8a53.| @1\n.-4c1d-9e07.|\n", ""),
        ("5b1c0f6e-8a53-4c1d | @1\n-9e07-3f2a6d4b7c10 |\n", ""),
    ] {
        let parsed = parse(&format!("instance_id | refresh_token\n---+---\n{rows}"), flags);
        assert!(matches!(parsed, Err(ReadError::Wrapped(4))), "{rows:?}: {parsed:?}");
    }
    check(&[("instance_id | refresh_token | n | m\n@A | @1\n@B | @2 | a ; b\n", "", "2:@A=@1 3:@B=@2")]);
    check(&[("instance_id | refresh_token\n@A | @1\n | @2\n@B | @2\n", "", "2:@A=@1 4:@B=@2 3!")]);
}

#[test]
fn a_value_that_is_certainly_no_token_is_named() {
    for (cell, expected) in [
        ("\\x4f41555448", "hexadecimal"),
        ("\\\\x4f41555448", "hexadecimal"),
        ("0x4F41555448", "hexadecimal"),
        ("X'4F41555448'", "hexadecimal"),
        ("b'OAUTH2.abc'", "byte string"),
        ("System.Byte[]", "byte string"),
        ("U2FsdGVkX1+abc=", "encrypted"),
        ("gAAAAABlabc", "encrypted"),
        ("{\"refresh_token\": \"OAUTH2.abc\"}", "JSON text"),
        ("[\"OAUTH2.abc\"]", "JSON text"),
    ] {
        assert!(value::token(cell).unwrap_err().contains(expected), "{cell}");
    }
    assert_eq!(value::token("0xygen"), Ok(Some("0xygen".into())));
}

#[test]
fn only_a_last_page_that_points_to_another_is_a_partial_export() {
    let page = |more: &str| {
        format!(r#"{{"Items":[{{"instanceId":{{"S":"@A"}},"refreshToken":{{"S":"@1"}}}}]{more}}}"#)
    };
    let first = page(r#","LastEvaluatedKey":{"instanceId":{"S":"@A"}}"#);
    for (file, warnings) in [
        (first.clone(), 1),
        (page(r#","pagingMetadata":{"hasNext":true}"#), 1),
        (page(r#","pagingMetadata":{"hasNext":false},"NextToken":null"#), 0),
        (format!("{first}\n{}", page("")), 0),
    ] {
        let parsed = parse(&file, "").unwrap();
        assert_eq!((parsed.rows.len(), parsed.warnings.len()), (1, warnings), "{file}");
    }
}

#[test]
fn a_file_longer_than_the_preview_is_read_to_its_end() {
    let name = "é".repeat(2000);
    let ids = || (1..=300).map(Uuid::from_u128);
    let rows: String = ids().map(|id| format!("{name},{id},@1\n")).collect();
    let records: String = ids()
        .map(|id| format!("{{\"n\":\"{name}\",\"instanceId\":\"{id}\",\"refresh\":\"@1\"}},\n"))
        .collect();
    for file in [
        format!("n,instanceId,refresh\n{rows}\"oops\n"),
        format!("\n{}{{\"oops\n", records.replace(",\n", "\n")),
        format!("[\n{records}7\n]"),
        format!("{{\"rows\":[\n{records}7\n]}}"),
    ] {
        let parsed = parse(&file, "").unwrap();
        let bad: Vec<_> = parsed.bad.iter().map(|row| row.line).collect();
        assert_eq!((parsed.rows.len(), parsed.rows[299].line, bad), (300, 301, vec![302]));
    }
}

const STARTS: [&str; 6] = [
    "",
    "instanceId,refreshToken\n",
    "@A,@1\n",
    "[{\"",
    "{\"@A\":",
    "{\"instanceId\":\"@A\",\"refresh\":\"@1\"}\n",
];
const PIECES: &str = "@A @B @1 @2 \"@1\" \"@A\" \"@1\": instanceId \"instanceId\": refresh_token \
                      \"refreshToken\": \"wixgate\": , , ; | \t \n \n \r \" ' = { } [ ] : # -- sep= é \0 \\";
const FLAGS: [&str; 7] = ["", "", "1,2", "2,1", ",2", "1,", ",none"];

proptest! {
    #![proptest_config(Config {
        cases: 3000,
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn no_text_panics_or_leaks_a_token(
        start in prop::sample::select(&STARTS[..]),
        pieces in prop::collection::vec(prop::sample::select(PIECES.split(' ').collect::<Vec<_>>()), 0..24),
        flags in prop::sample::select(&FLAGS[..]),
    ) {
        let said = match parse(&format!("{start}{}", pieces.concat()), flags) {
            Ok(parsed) => format!("{parsed:?} {}", parsed.description),
            Err(error) => format!("{error} {error:?}"),
        };
        prop_assert!(!said.contains(SECRET), "{said}");
    }

    #[test]
    fn stray_bytes_neither_panic_nor_leak(
        start in prop::sample::select(&STARTS[..]),
        noise in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 0..8),
    ) {
        let mut bytes = expand(&format!("{start}@B,@2\n")).into_bytes();
        for (place, byte) in noise {
            bytes.insert(place.index(bytes.len()), byte);
        }
        let said = format!("{:?}", read(&bytes, &Columns::default()));
        prop_assert!(!said.contains(SECRET), "{said}");
    }
}
