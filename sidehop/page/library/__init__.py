"""The catalogue as the page shows it: searched, paged, marked and priced."""
