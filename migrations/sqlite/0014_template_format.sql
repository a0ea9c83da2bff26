ALTER TABLE prompt_versions ADD COLUMN template_format TEXT NOT NULL DEFAULT 'plain';
