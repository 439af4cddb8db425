<?php

// The gateway has verified the caller, and has put the site's access token in Authorization.
// Under Apache, add `CGIPassAuth On`, or PHP never sees that header.

declare(strict_types=1);

$instance = $_SERVER['HTTP_X_WIX_INSTANCE_ID'] ?? null;
$token = $_SERVER['HTTP_AUTHORIZATION'] ?? null;
header('Content-Type: application/json');
if (!is_string($instance) || !is_string($token)) {
    http_response_code(401);
    exit(json_encode(['error' => 'Open this app from the Wix dashboard.']));
}

$call = curl_init('https://www.wixapis.com/apps/v1/instance');
curl_setopt_array($call, [
    CURLOPT_HTTPHEADER => ["Authorization: $token"],
    CURLOPT_RETURNTRANSFER => true,
    CURLOPT_FAILONERROR => true,
    CURLOPT_TIMEOUT => 10,
]);
$reply = curl_exec($call);
if (!is_string($reply)) {
    http_response_code(502);
    exit(json_encode(['error' => 'The call to Wix failed.']));
}

/** @var array{site: array{siteDisplayName: string}} $answer */
$answer = json_decode($reply, true);
$role = $_SERVER['HTTP_X_WIXGATE_ROLE'];
echo json_encode(['instance' => $instance, 'role' => $role, 'site' => $answer['site']['siteDisplayName']]);
