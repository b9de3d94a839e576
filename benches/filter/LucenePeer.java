import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.stream.Collectors;
import org.apache.lucene.analysis.standard.StandardAnalyzer;
import org.apache.lucene.document.Document;
import org.apache.lucene.document.Field;
import org.apache.lucene.document.TextField;
import org.apache.lucene.monitor.Monitor;
import org.apache.lucene.monitor.MonitorQuery;
import org.apache.lucene.monitor.QueryMatch;
import org.apache.lucene.queryparser.classic.QueryParser;

/** Prints the seconds that Lucene's Monitor takes for a document once it is warm, and then each document's matches. */
public final class LucenePeer {
    private LucenePeer() {}

    public static void main(String[] arguments) throws Exception {
        StandardAnalyzer analyzer = new StandardAnalyzer();
        QueryParser parser = new QueryParser("text", analyzer);
        List<MonitorQuery> queries = new ArrayList<>();
        for (String line : Files.readAllLines(Path.of(arguments[0], "queries.txt"))) {
            queries.add(new MonitorQuery(Integer.toString(queries.size()), parser.parse(line)));
        }
        List<String> items = Files.readAllLines(Path.of(arguments[0], "items.txt"));
        try (Monitor monitor = new Monitor(analyzer)) {
            monitor.register(queries);
            List<String> answers = new ArrayList<>();
            long best = Long.MAX_VALUE;
            for (int round = 0; round < 3; round++) {
                answers.clear();
                long start = System.nanoTime();
                for (String item : items) {
                    Document document = new Document();
                    // The word in place of the tab keeps a phrase from running from the title into the description.
                    document.add(new TextField("text", item.replace("\t", " 0 "), Field.Store.NO));
                    answers.add(monitor.match(document, QueryMatch.SIMPLE_MATCHER).getMatches().stream()
                            .map(match -> Integer.valueOf(match.getQueryId()))
                            .sorted()
                            .map(String::valueOf)
                            .collect(Collectors.joining(" ")));
                }
                best = Math.min(best, System.nanoTime() - start);
            }
            System.out.println(best / 1e9 / items.size());
            answers.forEach(System.out::println);
        }
    }
}
