<?php

// A form on PHP's own sessions, with their default settings.
session_start();
$site = $_SERVER['HTTP_X_WIX_INSTANCE_ID'] ?? '';
if (str_starts_with($_SERVER['REQUEST_URI'], '/cookies')) {
    if (isset($_GET['set']) || isset($_GET['delete'])) {
        setcookie('__Host-theirs', isset($_GET['set']) ? $site : '', ['path' => '/', 'secure' => true]);
    }
    exit(json_encode($_COOKIE));
}
if (isset($_POST['note'])) {
    $_SESSION['notes'][] = $_POST['note'];
    header('Location: /', true, 303);
    exit;
}
$notes = implode(array_map(fn ($note) => '<li>' . htmlspecialchars($note), $_SESSION['notes'] ?? []));
echo "<!doctype html><p id=site>$site</p><ul id=notes>$notes</ul>";
echo '<form method=post action=/><input name=note><button>Save</button></form>';
echo '<script>' . file_get_contents(__DIR__ . '/driver.js') . '</script>';
