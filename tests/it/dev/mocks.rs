//! Wix's business APIs, from a folder of files.

use super::*;

const GUID: &str = "0c2f5b1e-7d43-4a86-9b10-3e5f6a7c8d90";

async fn start() -> (Project, Dev, String) {
    let project = Project::new("").await;
    let dev = project.start().await;
    let token = dev.token(&dev.install().await).await;
    (project, dev, token)
}

fn message(reply: &Reply) -> String {
    reply.json()["message"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn creating_the_file_that_a_404_names_answers_the_call() {
    let (project, dev, token) = start().await;
    for (method, path, file) in [
        ("POST", "/contacts/v4/contacts/query?x=1".to_owned(), "contacts/v4/contacts/query/POST.json"),
        ("GET", format!("/contacts/v4/contacts/{GUID}"), "contacts/v4/contacts/[id]/GET.json"),
        ("DELETE", "/data/caf%C3%A9/".into(), "data/café/DELETE.json"),
        ("GET", "/files/..%2F..%2F.wixgate-dev".into(), "files/[id]/GET.json"),
    ] {
        let missing = dev.call_wix(method, &path, &token).await.expect(404);
        let file = format!("wix-mocks/{file}");
        assert!(message(&missing).ends_with(&format!(" {file}")), "{missing:?}");
        project.write(&file, json!({"from": file}).to_string());
        assert_eq!(dev.call_wix(method, &path, &token).await.expect(200).json()["from"], file);
        assert!(dev.listed("wix_calls", &path).await["reason"].as_str().unwrap().ends_with(&file));
    }
}

#[tokio::test]
async fn the_method_the_status_and_the_narrowest_folder_choose_the_reply() {
    let (project, dev, token) = start().await;
    for (file, text) in [
        ("items/[id]/GET.json", "1"),
        ("items/special/get.JSON", "2"),
        ("items/{item}/tags/GET.json", "12345678901234567890123"),
        ("items/[id]/PATCH.409.json", "4"),
        ("items/[id]/DELETE.204.json", ""),
        ("apps/v1/instance/GET.json", "6"),
    ] {
        project.write(&format!("wix-mocks/{file}"), text);
    }
    project.write("GET.json", "\"outside the folder\"");
    for (method, path, status, body) in [
        ("GET", "/items/any", 200, "1"),
        ("GET", "/items/special", 200, "2"),
        ("GET", "/items/special/tags", 200, "12345678901234567890123"),
        ("PATCH", "/items/special", 409, "4"),
        ("DELETE", "/items/any", 204, ""),
        ("GET", "/apps/v1/instance", 200, "6"),
    ] {
        assert_eq!(dev.call_wix(method, path, &token).await.expect(status).text(), body, "{method} {path}");
    }
    for (method, path) in [("PUT", "/items/any"), ("GET", "/items"), ("GET", "/items/a/b"), ("GET", "/..%2F")]
    {
        dev.call_wix(method, path, &token).await.expect(404);
    }
    project.write("wix-mocks/items/[id]/GET.500.json", "{}");
    let ambiguous = dev.call_wix("GET", "/items/any", &token).await.expect(500);
    assert!(message(&ambiguous).contains("GET.500.json and GET.json"));
}

#[tokio::test]
async fn a_file_reads_the_same_however_it_was_saved_and_a_mistake_is_named() {
    let (project, dev, token) = start().await;
    let clean = "{\n  \"name\": \"Zoë\"\n}\n";
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let utf16: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [clean.as_bytes(), windows.as_bytes(), &utf16] {
        project.write("wix-mocks/a/GET.json", bytes);
        assert_eq!(dev.call_wix("GET", "/a", &token).await.expect(200).text(), clean);
    }
    for (bytes, cause) in [
        (&b""[..], "is empty"),
        (b"{\n\"a\": 1,\n}", "line 3 column 1; remove the comma"),
        (b"[1, NaN]", "no NaN"),
        (b"{\n// note\n}", "no comments"),
        ("{“a”: 1}".as_bytes(), "straight double quotes"),
        (b"{\"a\": \"Zo\xEB\"}", "save the file as UTF-8"),
    ] {
        project.write("wix-mocks/a/GET.json", bytes);
        let problem = message(&dev.call_wix("GET", "/a", &token).await.expect(500));
        assert!(problem.contains("wix-mocks/a/GET.json") && problem.contains(cause), "{problem}");
    }
}

#[tokio::test]
async fn a_mock_needs_a_token_that_wix_would_honour() {
    let project = Project::new("").await;
    project.write("wix-mocks/a/GET.json", "{}");
    let dev = project.start().await;
    let site = dev.install().await;
    let removed = dev.install().await;
    let token = dev.token(&site).await;
    let revoked = dev.token(&removed).await;
    dev.control("uninstall", json!({"instance_id": removed})).await;
    let foreign = json!({"instance_id": site, "subject": "APP", "foreign": true});
    let foreign = dev.text("frontend-token", foreign, "token").await;
    dev.call_wix("GET", "/a", &token).await.expect(200);
    dev.call_wix("GET", "/a", &foreign).await.expect(403);

    let refusal = async |token: &str| message(&dev.call_wix("GET", "/a", token).await.expect(401));
    for (token, cause) in [
        ("", "no token"),
        ("made-up", "not an access token"),
        (&format!("Bearer {token}"), "without `Bearer`"),
        (&revoked, "revoked"),
    ] {
        assert!(refusal(token).await.contains(cause), "{cause}");
    }
    dev.control("advance", json!({"seconds": 300})).await;
    assert!(refusal(&token).await.contains("expired"));
}
