<?php

// Calls each URL with curl, and prints the replies: curl.php TOKEN URL...

foreach (array_slice($argv, 2) as $url) {
    $call = curl_init($url);
    curl_setopt($call, CURLOPT_HTTPHEADER, ["Authorization: $argv[1]"]);
    curl_exec($call);
    echo curl_error($call), "\n";
}
